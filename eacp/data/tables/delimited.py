"""Text whose cells are parted by tabs, semicolons, bars, commas or spaces."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path

from eacp.data.tables.comments import split_words, without_comments
from eacp.data.tables.names import IMAGE_SUFFIX, has_image_suffix
from eacp.data.tables.rows import Row, Table
from eacp.errors import InputError

# The comma loses ties, as names and decimal numbers hold it too.
DELIMITERS = "\t;|,"
SAMPLE_LINES = 50
IMAGE_IN_LINE = re.compile(rf"{IMAGE_SUFFIX}(?=[\s\"',;|]|$)")


def read_delimited(path: Path, text: str, split_spaced: Callable[[str], list[str]]) -> Table:
    declared = re.match(r'\s*"?sep=(.)"?[,; \t]*$', text[:100], re.IGNORECASE | re.MULTILINE)
    if declared:
        text = "\n" * declared[0].count("\n") + text[declared.end() :]
    delimiter = declared[1] if declared else _find_delimiter(text)
    text = without_comments(path, text, delimiter)
    rows: Iterator[Row]
    if delimiter == " ":
        rows = (Row(number, _tidy(split_spaced(line.strip()))) for number, line in enumerate(_lines(text), 1))
    else:
        rows = _parse(path, text, delimiter)
    return Table((row for row in rows if row.filled), spaced=delimiter == " ")


def split_at_spaces(line: str) -> list[str]:
    if '"' in line:
        cells = [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|(\S+)', line)]
    else:
        cells = split_words(line)
    return cells[1:] if cells[:1] == ["#"] and not IMAGE_IN_LINE.search(line) else cells  # as NumPy marks a header


def _lines(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def _find_delimiter(text: str) -> str:
    lines = list(islice((line for line in _lines(text) if line.strip(DELIMITERS + " \n")), SAMPLE_LINES))
    if not lines:
        return max(DELIMITERS, key=text.count)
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
        return _tidy(next(csv.reader([line.strip("\n" if delimiter == "\t" else None)], delimiter=delimiter)))
    except csv.Error:  # one very long cell, so not this delimiter
        return []


def _parse(path: Path, text: str, delimiter: str) -> Iterator[Row]:
    # The added empty line is the last row, unless an open quote swallows it.
    reader = csv.reader(chain(_lines(text), ["\n"]), delimiter=delimiter, skipinitialspace=True)
    start, number = 1, 1
    cells: list[str] = []
    try:
        for cells in reader:
            start, number = number, reader.line_num + 1
            if number - start > 1 and any(IMAGE_IN_LINE.search(cell.partition("\n")[2]) for cell in cells):
                break
            yield Row(start, _tidy(cells))
    except csv.Error as error:
        raise InputError(f"{path}, row {number}: {error}. Check that its quotation marks are closed.") from error
    if cells:
        raise InputError(f"{path}, row {start} opens a quotation mark that it does not close. Close or remove it.")


def _tidy(cells: list[str]) -> list[str]:
    # Files that were joined keep their byte-order marks.
    return [cell.strip().strip("\ufeff\u200b") for cell in cells]
