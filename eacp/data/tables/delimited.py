"""Text whose cells are parted by tabs, semicolons, bars, commas or spaces."""

import csv
import io
import re
import threading
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import islice
from pathlib import Path
from typing import Any

from eacp.conformal.classes.headings import key
from eacp.data.tables import SAMPLE_ROWS, Column, Table, check_size, is_fraction, to_number
from eacp.data.tables.headers import USUAL, Row, column_names, count_usual, find_header, from_rows, is_data
from eacp.data.tables.names import IMAGE_SUFFIX
from eacp.data.textfiles import without_fence
from eacp.errors import InputError

# The comma loses ties, as names and decimal numbers hold it too.
DELIMITERS = "\t;|,"
# A longer table of numbers goes to pyarrow.
LONG_BYTES = 2**20
DECLARED = re.compile(rb'\A(\s*)"?sep=(.)"?[,; \t]*$', re.IGNORECASE | re.MULTILINE)
# Where only spaces part a file from its label, both may hold some.
FILE_AND_LABEL = re.compile(
    rf'^ *([^"#\n]+?{IMAGE_SUFFIX})(?: +(?=[^"\n]*$)((?![-+.\deE ]*$).*?))?(?= *$| +[-+.\deE ]+$)', re.MULTILINE
)
LONGEST_ENTRY = 1000
_CELL_LIMIT = threading.Lock()


def read_delimited(path: Path, content: bytes) -> Table:
    if content.startswith(b"```"):
        content = without_fence(content.decode()).encode()
    if declared := DECLARED.match(content):
        content = declared[1] + content[declared.end() :]
    lines = [line.decode() for line in islice(io.BytesIO(content), SAMPLE_ROWS)]
    with long_cells():
        delimiter = declared[2].decode() if declared else _find_delimiter(lines)
        sample = _sample(lines, delimiter)
        check_size(path, 0, max((len(row.cells) for row in sample), default=0))
        if len(content) > LONG_BYTES and sample and (table := _read_numbers(path, content, sample, delimiter)):
            return table
        header = find_header(sample)[0] if sample else None
        # A text keeps its spaces, unless the header shows that they only pad the cells.
        is_padded = delimiter == " " or not header or f"{delimiter} " in lines[header.number - 1]
        return from_rows(path, _read_rows(path, content, delimiter, is_padded))


def _split(lines: Iterable[str], delimiter: str, **dialect: Any) -> Iterator[Row]:
    if delimiter == " ":
        lines = (
            (FILE_AND_LABEL.sub(_quoted, line) if len(line) < LONGEST_ENTRY else line) for line in map(str.strip, lines)
        )
    reader, number = csv.reader(lines, delimiter=delimiter, **dialect), 1
    try:
        for cells in reader:
            if cells:
                yield Row(number, [" ".join(cells)] if delimiter == " " and cells[0] == "#" else cells)
            number = reader.line_num + 1
    except csv.Error as error:
        raise csv.Error(number) from error


def _quoted(found: re.Match[str]) -> str:
    return " ".join(f'"{part}"' for part in found.groups() if part)


def _sample(lines: list[str], delimiter: str) -> list[Row]:
    return _uncommented([row for row in _split(lines, delimiter, skipinitialspace=True) if row.extent], delimiter)


def _find_delimiter(lines: list[str]) -> str:
    """The one that shows a header's usual names, or else that cuts most lines into equally many cells."""

    def evidence(delimiter: str) -> tuple[float, int]:
        rows = [row for row in _split(lines, delimiter, skipinitialspace=True) if row.extent]
        rows = [row for row in rows if not row.cells[0].startswith("# ")] or rows
        agreeing = max(Counter(len(row.cells) for row in rows if len(row.cells) > 1).values(), default=0)
        header = max(rows, key=count_usual, default=Row(0, []))
        if (usual := count_usual(header)) > 1:
            return usual, agreeing if len(header.cells) > 1 else delimiter == ","
        return 0, agreeing * (2 * agreeing >= len(rows))

    found = {delimiter: evidence(delimiter) for delimiter in DELIMITERS}
    if any(found[best := max(found, key=found.__getitem__)]):
        return best
    # Prose has spaces too, so they part only files, labels and numbers.
    rows = [row for row in _split(lines, " ", skipinitialspace=True) if row.extent]
    telling = sum(len(row.cells) > 1 and (is_data(row) or row.cells[-1].isdecimal()) for row in rows)
    is_headed = bool(rows) and count_usual(rows[0]) == len(rows[0].cells) > 1
    return " " if is_headed or 2 * telling >= len(rows) > 0 else ","


def _uncommented(rows: list[Row], delimiter: str) -> list[Row]:
    """np.savetxt marks its header '#', and writes it as it is given, which need not be with the rows' delimiter."""
    first = next((row for row in rows if not row.cells[0].lstrip().startswith("#")), None)
    if first is None or not is_data(first):
        return rows

    def as_header(row: Row) -> Row:
        line = delimiter.join(row.cells).lstrip().removeprefix("#").strip()
        if len(row.cells) == len(first.cells) and (row.cells[0] == "#" or row.cells[1][:1] == "#" or is_data(row)):
            return row  # a name, a colour or an id may start with it too
        for between in "\t;, ":
            names = Row(row.number, next(csv.reader([line], delimiter=between, skipinitialspace=True), [""]))
            may_be_title = between == " " and not count_usual(names) and delimiter != " "
            if len(names.cells) == len(first.cells) and not may_be_title and not any(map(is_fraction, names.cells)):
                return names
        return row

    return [as_header(row) if row.cells[0].lstrip().startswith("#") and first.cells[1:] else row for row in rows]


def _read_rows(path: Path, content: bytes, delimiter: str, is_padded: bool) -> list[Row]:
    def split(content: bytes, **dialect: Any) -> list[Row]:
        rows = _split(
            map(bytes.decode, io.BytesIO(content)), delimiter, skipinitialspace=is_padded, strict=True, **dialect
        )
        return _uncommented([*rows], delimiter)

    # Many corpora part their cells by tabs and quote nothing, so a text may open a quotation and not close it.
    plain = split(content, quoting=csv.QUOTE_NONE) if delimiter == "\t" and b'"' in content else []
    is_regular = len({len(row.cells) for row in plain}) == 1
    with suppress(csv.Error):
        rows = split(content)
        return plain if is_regular and len(rows) < len(plain) else rows
    try:  # with spaces after a closing quotation mark
        return plain if is_regular else split(re.sub(rb'" +(?=[,;|\t\n]|\Z)', b'"', content))
    except csv.Error as error:
        raise InputError(
            f"{path}, row {error} has a quotation mark that is not closed, or not doubled inside a quoted text. "
            "Correct it, or save the table as JSON lines."
        ) from None


def _read_numbers(path: Path, content: bytes, sample: list[Row], delimiter: str) -> Table | None:
    """None unless each line below the header is one whole row. pyarrow rounds each number as `float` does."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    header, start = find_header(sample)
    body = sample[start + bool(header) :]
    if not body or any(map(is_data, sample[:start])):
        return None
    names = column_names(header, body)
    columns = [[row.cells[place] for row in body[:9] if place < len(row.cells)] for place in range(len(names))]
    types = {
        str(place): pa.float64() if _holds_floats(*each) else pa.string()
        for place, each in enumerate(zip(names, columns, strict=True))
    }
    floats = [cells for cells, kind in zip(columns, types.values(), strict=True) if kind == pa.float64()]
    if len(floats) < 2:
        return None

    numbers, stretches, place, heading = [], [[0, 0]], 0, None
    for number, line in enumerate(io.BytesIO(content), 1):
        heading = line if header and number == header.number else heading
        is_comment = line.startswith(b"# ") and (delimiter == " " or delimiter.encode() not in line)
        if number >= body[0].number and line != heading and not is_comment and line.lstrip(b",;|\t \n"):
            numbers.append(number)
            if stretches[-1][1] != place:
                stretches.append([place, place])
            stretches[-1][1] = place + len(line)
        elif is_comment and number > body[0].number and names[0].encode() in line:  # another header, perhaps
            return None
        place += len(line)
    parts = [memoryview(content)[first:last] for first, last in stretches if last]
    point = "," if any("," in cell for cells in floats for cell in cells) else "."
    try:
        table = arrow_csv.read_csv(
            pa.py_buffer(parts[0] if len(parts) == 1 else b"".join(parts)),
            arrow_csv.ReadOptions(column_names=[*types], block_size=2**24),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(column_types=types, decimal_point=point),
        )
    except pa.ArrowInvalid:
        return None
    # pyarrow lets a quotation mark that is not closed swallow what follows, and keeps one that follows a space.
    is_misquoted = line.count(b'"') % 2 or f'{delimiter} "'.encode() in content[:LONG_BYTES]
    if table.num_rows != len(numbers) or is_misquoted:
        return None
    found = [Column(name, column) for name, column in zip(names, table.columns, strict=True)]
    return Table(path, [column for column in found if column.name or any(column.cells)], numbers, header is not None)


def _holds_floats(name: str, cells: list[str]) -> bool:
    """An id stays text, even if it looks like 1.10."""
    is_name = not name or key(name) in USUAL or key(name).endswith("id")
    return (
        not is_name and all(to_number(cell) is not None for cell in cells) and bool(re.search("[.,e]", "".join(cells)))
    )


@contextmanager
def long_cells() -> Iterator[None]:
    """The csv module's limit on a cell holds for the whole process."""
    with _CELL_LIMIT:
        usual = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(usual)
