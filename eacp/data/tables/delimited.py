"""Text whose cells are parted by tabs, semicolons, bars, commas or spaces, with the comments that np.savetxt adds."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path

from eacp.data.tables import Row, Table, tidy
from eacp.data.tables.blocks import Lines
from eacp.data.tables.names import ANY_LABELS, IMAGE_SUFFIX, TEXT, USUAL, has_image_suffix, key
from eacp.data.textfiles import as_seen
from eacp.errors import InputError

# The comma loses ties, as names and decimal numbers hold it too.
DELIMITERS = "\t;|,"
SAMPLE_LINES = 50
IMAGE_IN_LINE = re.compile(rf"{IMAGE_SUFFIX}(?=[\s\"',;|]|$)")
MARKED = re.compile(r"^ *#.*", re.MULTILINE)
UNMARKED = re.compile(r"^ *[^#\s].*|^\t+\S.*", re.MULTILINE)
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|\.\d+)(e[-+]?\d+)?|-?inf|nan", re.IGNORECASE)
FRACTION = re.compile(r"[-+]?\d*[.,]\d+(e[-+]?\d+)?", re.IGNORECASE)


def read_delimited(path: Path, text: str, split_spaced: Callable[[str], list[str]]) -> Table:
    declared = re.match(r'\s*"?sep=(.)"?[,; \t]*$', text[:100], re.IGNORECASE | re.MULTILINE)
    if declared:
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    delimiter = declared[1] if declared else _find_delimiter(text)
    lines = Lines(_without_comments(path, text, delimiter), delimiter)
    rows: Iterator[Row]
    if delimiter == " ":
        rows = (Row(lines.taken, tidy(split_spaced(line.strip()))) for line in lines)
    else:
        rows = _parse(path, lines, delimiter)
    blocks = lines.blocks if delimiter in DELIMITERS + " " else None
    return Table((row for row in rows if row.filled), spaced=delimiter == " ", blocks=blocks)


def split_at_spaces(line: str) -> list[str]:
    if '"' in line:
        cells = [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|(\S+)', line)]
    else:
        cells = _split_words(line)
    return cells[1:] if cells[:1] == ["#"] and not IMAGE_IN_LINE.search(line) else cells  # as NumPy marks a header


def _find_delimiter(text: str) -> str:
    lines = list(islice((line for line in Lines(text) if line.strip(DELIMITERS + " \n")), SAMPLE_LINES))
    if not lines:
        return max(DELIMITERS, key=text.count)
    for delimiter in DELIMITERS:
        # Texts may hold anything, so beside them only the header can tell.
        if TEXT in (keys := set(map(key, _split(lines[0], delimiter)))) and keys & USUAL:
            return delimiter
    with_image = [line for line in lines if IMAGE_IN_LINE.search(line)]
    # Titles stand at the top, and may hold any character.
    uncommented = [line for line in lines if not line.startswith("# ")] or lines
    witnesses = with_image or uncommented[len(uncommented) // 2 :]

    def support(delimiter: str) -> tuple[int, int]:
        split = [cells for line in witnesses if len(cells := _split(line, delimiter)) > 1]
        if with_image:
            split = [cells for cells in split if any(map(has_image_suffix, cells))]
        return len(split), sum(delimiter in line for line in lines)

    best = max(DELIMITERS, key=support)
    return best if 2 * support(best)[0] >= len(witnesses) else " "


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return tidy(next(csv.reader([line.strip("\n" if delimiter == "\t" else None)], delimiter=delimiter)))
    except csv.Error:  # one very long cell, so not this delimiter
        return []


def _parse(path: Path, lines: Lines, delimiter: str) -> Iterator[Row]:
    # The added empty line is the last row, unless an open quote swallows it.
    reader = csv.reader(chain(lines, ["\n"]), delimiter=delimiter, skipinitialspace=True)
    start, number = 1, 1
    cells: list[str] = []
    try:
        for cells in reader:
            start = number
            if lines.taken > start and any(IMAGE_IN_LINE.search(cell.partition("\n")[2]) for cell in cells):
                break
            yield Row(start, tidy(cells))
            number = lines.taken + 1
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: {error}. Check that its quotation marks are closed.") from error
    if cells:
        raise InputError(f"{path}, row {start} opens a quotation mark that it does not close. Close or remove it.")


def _without_comments(path: Path, text: str, delimiter: str) -> str:
    """With a header marked '#' as a plain row, and titles and footers as empty lines, so rows keep their numbers."""
    if "#" not in text or not (first := UNMARKED.search(text)):
        return text
    row = _split_as_seen(first[0], delimiter)
    numbers = sum(bool(NUMBER.fullmatch(cell)) for cell in row)
    if numbers < 2 or (numbers < len(row) and not any(map(FRACTION.fullmatch, row))):
        return text

    def is_comment(line: re.Match[str]) -> bool:
        """A row can start with '#' too: an id, a file's name, or a spreadsheet's #N/A."""
        is_numpys = bool(re.match(r" *#( |$)", line[0]))
        if is_numpys and NUMBER.fullmatch(row[0]):
            return True
        cells = _split_as_seen(line[0], delimiter)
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

    end = text.find("\n", text.rfind("#")) + 1 or len(text)  # often the first line, of a long file
    return MARKED.sub(replacement, text[:end]) + text[end:]


def _split_words(line: str) -> list[str]:
    """Beside plain spaces, one that does not break is part of a name."""
    if line.isascii() or not re.search(r"[ \t]", line):
        return line.split()
    return [word for word in re.split(r"[ \t]+", line) if as_seen(word)]


def _as_header(comment: str, delimiter: str, width: int) -> list[str]:
    """NumPy writes the header as it is given, which need not be with the rows' delimiter."""
    line = comment.lstrip().lstrip("#").lstrip(" ")
    for between in dict.fromkeys(["\t", ",", ";", delimiter, " "]):
        names = _split_as_seen(line, between)
        may_be_title = between == " " and delimiter != " " and not _names_labels(names)
        if len(names) == width and not may_be_title and not any(map(FRACTION.fullmatch, names)):
            return names
    return []


def _refuse_misfit(path: Path, comment: str, delimiter: str, width: int) -> None:
    """A header that was taken for a title would leave the classes without their names."""
    line = comment.lstrip("# ")
    names = max((_split_as_seen(line, between) for between in ("\t", ",", ";")), key=len)
    names = names if len(names) > 1 or delimiter != " " else _split_as_seen(line, " ")
    if len(names) > 1 and (_names_labels(names) or not any(" " in name for name in [*names, delimiter])):
        raise InputError(
            f"The header of {path} names {len(names)} columns, but its rows have {width}. "
            "Name each column once, with commas between the names."
        )


def _names_labels(names: list[str]) -> bool:
    return any(key(name) in ANY_LABELS for name in (names[0], names[-1]))


def _split_as_seen(line: str, delimiter: str) -> list[str]:
    if delimiter == " " and '"' not in line:
        return _split_words(line.strip()) or [""]
    try:
        return [as_seen(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))] or [""]
    except csv.Error:
        return [line]
