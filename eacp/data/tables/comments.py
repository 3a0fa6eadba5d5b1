"""The lines that np.savetxt marks with '#' around a table of numbers: its header, titles and a footer."""

import csv
import re
from pathlib import Path

from eacp.data.tables.names import LABELS, LOOSE_LABELS, has_image_suffix, key
from eacp.data.textfiles import as_seen
from eacp.errors import InputError

MARKED = re.compile(r"^ *#.*", re.MULTILINE)
UNMARKED = re.compile(r"^ *[^#\s].*|^\t+\S.*", re.MULTILINE)
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)(e[-+]?\d+)?|-?inf|nan", re.IGNORECASE)
FRACTION = re.compile(r"[-+]?\d*[.,]\d+(e[-+]?\d+)?", re.IGNORECASE)


def without_comments(path: Path, text: str, delimiter: str) -> str:
    """With the header as a plain row, and other comments as empty lines, so that rows keep their numbers."""
    if "#" not in text or not (first := UNMARKED.search(text)):
        return text
    row = _split(first[0], delimiter)
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in row)
    if numbers < 2 or (numbers < len(row) and not any(map(FRACTION.fullmatch, row))):
        return text

    def is_comment(line: re.Match[str]) -> bool:
        """A row can start with '#' too: an id, a file's name, or a spreadsheet's #N/A."""
        is_numpys = bool(re.match(r" *#( |$)", line[0]))
        if is_numpys and NUMBER.fullmatch(row[0]):
            return True
        cells = _split(line[0], delimiter)
        if any(FRACTION.fullmatch(cell) or has_image_suffix(cell) for cell in cells):
            return False
        is_above = line.start() < first.start()
        return is_numpys or (is_above and cells[0] != "#" and not any(cell.startswith("#") for cell in cells[1:]))

    above = list(filter(is_comment, MARKED.finditer(text, 0, first.start())))
    fitting = [(line, names) for line in above if (names := _as_header(line[0], delimiter, len(row)))]
    # Of several, the one that names the labels, or else the nearest to the rows.
    chosen, header = max(reversed(fitting), key=lambda pair: _names_labels(pair[1]), default=(None, []))
    if above and not header:
        _refuse_misfit(path, above[-1][0], delimiter, len(row))

    def replacement(line: re.Match[str]) -> str:
        if not is_comment(line):
            return line[0]
        names = _as_header(line[0], delimiter, len(row))
        # A joined file's header stays, so that another order of its columns is not overlooked.
        is_joined = line.start() > first.start() and set(names) & set(header)
        if is_joined or (chosen and line.start() == chosen.start()):
            return delimiter.join('"' + name.replace('"', '""') + '"' for name in names)
        return ""

    return MARKED.sub(replacement, text)


def split_words(line: str) -> list[str]:
    """Beside plain spaces, one that does not break is part of a name."""
    if line.isascii() or not re.search(r"[ \t]", line):
        return line.split()
    return [word for word in re.split(r"[ \t]+", line) if as_seen(word)]


def _as_header(comment: str, delimiter: str, width: int) -> list[str]:
    """NumPy writes the header as it is given, which need not be with the rows' delimiter."""
    line = comment.lstrip().lstrip("#").lstrip(" ")
    for between in dict.fromkeys(["\t", ",", ";", delimiter, " "]):
        names = _split(line, between)
        may_be_title = between == " " and delimiter != " " and not _names_labels(names)
        if len(names) == width and not may_be_title and not any(map(FRACTION.fullmatch, names)):
            return names
    return []


def _refuse_misfit(path: Path, comment: str, delimiter: str, width: int) -> None:
    """A header that was taken for a title would leave the classes without their names."""
    line = comment.lstrip("# ")
    names = max((_split(line, between) for between in ("\t", ",", ";")), key=len)
    names = names if len(names) > 1 or delimiter != " " else _split(line, " ")
    if len(names) > 1 and (_names_labels(names) or not any(" " in name for name in [*names, delimiter])):
        raise InputError(
            f"The header of {path} names {len(names)} columns, but its rows have {width}. "
            "Name each column once, with commas between the names."
        )


def _names_labels(names: list[str]) -> bool:
    return any(key(name) in LABELS + LOOSE_LABELS for name in (names[0], names[-1]))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " " and '"' not in line:
        return split_words(line.strip()) or [""]
    try:
        return [as_seen(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))] or [""]
    except csv.Error:
        return [line]
