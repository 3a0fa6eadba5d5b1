"""A table with a column of texts, and perhaps labels and ids. Any cell is a text: an empty one, or NA, too."""

import csv
import io
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

from eacp.conformal.classes.names import group
from eacp.data.listing import SHOWN_OF_A_KIND
from eacp.data.tables import Column, Row, Table, names, to_columns
from eacp.data.tables.columns import NO_COLUMN, TableSettings, choose_labels, find_named, refuse_near_miss
from eacp.data.tables.delimited import DELIMITERS, IMAGE_IN_LINE
from eacp.data.tables.finder import ImageFinder
from eacp.data.tables.formats import SAMPLE_ROWS, Nested, read_table
from eacp.data.tables.groups import split_groups
from eacp.data.tables.names import TEXT, key
from eacp.data.textfiles import without_fence
from eacp.data.textset import TextSet
from eacp.errors import InputError, list_some, warn

MOST_TITLE_LINES = 5
_CELL_LIMIT = threading.Lock()


def holds_texts(path: Path, wanted: str | None) -> bool:
    """Beside a column of images, one called text is a caption, unless the user has named it."""
    columns, _ = _read(path, wanted, only_start=True)
    if wanted and find_named(columns, wanted):
        return True
    others = [column for column in columns if key(column.name) != TEXT]
    return len(others) < len(columns) and not any(_lists_images(column, path) for column in others)


def refuse_unnamed_texts(path: Path, wanted: str | None) -> None:
    """For a table that failed as a manifest, whose advice would mislead."""
    columns, _ = _read(path, wanted, only_start=True)
    prose = [column for column in columns if _is_prose(column) and key(column.name) not in names.USUAL]
    if (wanted or prose) and not any(_lists_images(column, path) for column in columns):
        refuse_near_miss(path, columns, wanted, "--text-column")
        raise InputError(f"{path} has no column '{wanted or TEXT}', and lists no images; {_how_to_name(columns)}")


def _how_to_name(columns: list[Column]) -> str:
    listed = list_some([f"'{column.name[:40]}'" for column in columns]) or "none"
    return f"its columns are {listed}. Head the texts '{TEXT}', or name their column with --text-column."


def read_texts(
    name: str,
    path: Path,
    settings: TableSettings,
    *,
    unlabelled: bool = False,
    passed_over: dict[int, str] | None = None,
) -> TextSet:
    """Without a column of ids, a row's id is its position, from 0. Faults of single rows are kept in the result.

    Args:
        passed_over: For a monitor, which names rows itself. Faulty rows are left out, and entered here by number.
    """
    columns, rows = _read(path, settings.text_column, only_start=False)
    found = _text_columns(columns, settings.text_column)
    if not find_named(columns, settings.text_column):
        refuse_near_miss(path, [each for each in columns if each not in found], settings.text_column, "--text-column")
    if len(found) != 1:
        heading = settings.text_column or TEXT
        if not found:
            raise InputError(f"{path} has no column '{heading}'; {_how_to_name(columns)}")
        raise InputError(f"{path} has {len(found)} columns called '{heading}'. Give that name to the texts alone.")
    if passed_over is not None:
        passed_over |= {
            row.number: "has more cells than the header"
            for row in rows
            if any(map(str.strip, row.cells[len(columns) :]))
        }
        passed_over |= {
            row.number: "has a list or a record for a text"
            for row in rows
            if isinstance(row.cell(found[0].position), Nested)
        }
        rows = [row for row in rows if row.number not in passed_over]
        columns = to_columns([column.name for column in columns], rows)
        found = [columns[found[0].position]]
    elif not rows:
        raise InputError(f"{path} has only a header, and no rows. Add a row for each text.")
    if nested := [f"row {row.number}" for row in rows if isinstance(row.cell(found[0].position), Nested)]:
        raise InputError(f"{path} has a list or a record for a text in {list_some(nested, 3)}. Make each one string.")
    others = [column._replace(cells=[*map(str.strip, column.cells)]) for column in columns if column is not found[0]]
    named = _choose_ids(path, others, settings.file_column)
    grouping, others = split_groups(path, others, settings)
    others = [column for column in others if column is not named and key(column.name) not in names.IDS]
    labels = None if unlabelled else choose_labels(path, others, settings.label_column, headed=True)
    ids = named.cells if named else [str(position) * (passed_over is None) for position in range(len(rows))]
    if passed_over is None and 2 * (empty := found[0].cells.count("")) > len(rows) > 1:
        warn(f"{name}: {empty:,} of {len(rows):,} texts are empty or missing. Check its column '{found[0].name}'.")
    texts = replace(TextSet.of(name, str(path.absolute()), ids, found[0].cells, labels), **grouping._asdict())
    return replace(texts, row_numbers=[row.number for row in rows], faults=_find_faults(rows, ids, len(columns)))


def _text_columns(columns: list[Column], wanted: str | None) -> list[Column]:
    return find_named(columns, wanted) or find_named(columns, TEXT)


def _choose_ids(path: Path, columns: list[Column], wanted: str | None) -> Column | None:
    if wanted == NO_COLUMN and not find_named(columns, wanted):
        return None
    refuse_near_miss(path, [] if find_named(columns, wanted) else columns, wanted, "--file-column")
    found = [column for name in (wanted, *names.TEXT_IDS) for column in find_named(columns, name)]
    return next((column for column in found if any(column.cells)), None)


def _find_faults(rows: list[Row], ids: list[str], width: int) -> list[str]:
    numbers = group([(name, row.number) for name, row in zip(ids, rows, strict=True)])
    kinds = {
        "no id in": [f"row {number}" for number in numbers.pop("", [])],
        "one id for several texts (--file-column none numbers them instead):": [
            f"'{name[:80]}' (rows {list_some([*map(str, each)], 3)})" for name, each in numbers.items() if len(each) > 1
        ],
        "more cells than the header (is a text unquoted?) in": [
            f"row {row.number}" for row in rows if any(map(str.strip, row.cells[width:]))
        ],
    }
    return [f"{kind} {list_some(faults, SHOWN_OF_A_KIND)}" for kind, faults in kinds.items() if faults]


def _lists_images(column: Column, path: Path) -> bool:
    cells, root = [cell.strip() for cell in column.cells] or [column.name], path.absolute().parent
    if _is_prose(column):
        return 2 * sum(bool(IMAGE_IN_LINE.search(cell)) for cell in cells) > len(cells)
    if any(names.has_image_suffix(cell) and "://" not in cell for cell in cells):
        return True
    # Names without a suffix. A search of all subfolders is slow, so it takes a sign that they are there.
    finder, first = ImageFinder(root), cells[0]
    is_near = (
        key(column.name) in names.ROW_NAMES and re.fullmatch(r"[\w-]{1,200}", first) and any(root.glob(f"*/{first}.*"))
    )
    found = finder.find_all(cells) if is_near or key(column.name) in names.FILES else map(finder.as_written, cells)
    return 2 * sum(any(map(names.has_image_suffix, files)) for files in found) > len(cells)


def _is_prose(column: Column) -> bool:
    return 2 * sum(len(cell.split()) > 2 for cell in column.cells) > len(column.cells)


def _read(path: Path, wanted: str | None, *, only_start: bool) -> tuple[list[Column], list[Row]]:
    def is_header(cells: list[str]) -> bool:
        return bool(_text_columns(to_columns(cells, []), wanted))

    def split(text: str) -> Table:
        text = re.sub(r'\A"?sep=.\W*?\n', "\n", without_fence(text), flags=re.IGNORECASE)
        lines = [line[0] for line in islice(re.finditer(r".*\S.*", text[:100_000]), MOST_TITLE_LINES)]
        with long_cells():
            ways = [(next(csv.reader([line], delimiter=each)), each) for line in lines for each in "," + DELIMITERS]
            fitting = [way for way in ways if is_header(way[0])] or sorted(ways[:5], key=lambda way: -len(way[0]))
            if not fitting:
                return Table(iter([]))
            header, delimiter = fitting[0]
            is_spaced = len(header) > 1 and all(name.startswith(" ") for name in header[1:])
            return Table(iter(_parse(path, text, delimiter, is_spaced=is_spaced, lenient=only_start)))

    table = read_table(path, only_start=only_start, verbatim=split)
    header, rows = table.header, list(islice(table.rows, SAMPLE_ROWS if only_start else None))
    if header is None:
        start = next((index for index, row in enumerate(rows[:MOST_TITLE_LINES]) if is_header(row.cells)), 0)
        header, rows = rows[start].cells if rows else [], rows[start + 1 :]
        if len(header) > 1:
            # Joined files repeat their header, and a spreadsheet leaves empty rows at the end.
            rows = [row for row in rows if [cell.lstrip("\ufeff") for cell in row.cells] != header]
            while rows and not rows[-1].filled:
                rows.pop()
    return to_columns(header, rows), rows


def _parse(path: Path, text: str, delimiter: str, *, is_spaced: bool, lenient: bool) -> list[Row]:
    """A lenient reading only looks at the first rows, of what may be any table."""
    rows: list[Row] = []
    reader, number = (
        csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=is_spaced, strict=not lenient),
        1,
    )
    is_quoted = False
    with suppress(csv.Error):
        for cells in islice(reader, SAMPLE_ROWS if lenient else None):
            if len(cells) > 1 or (cells and not cells[0].isspace()):
                rows.append(Row(number, cells))
            number = reader.line_num + 1
        is_quoted = True
    if delimiter == "\t" and not lenient:
        # Many corpora part their cells by tabs and quote nothing, so a text may open a quotation and not close it.
        plain = [Row(number, line.split("\t")) for number, line in enumerate(text.split("\n"), 1) if line.strip(" ")]
        if len({len(row.cells) for row in plain}) == 1 and not (is_quoted and len(rows) == len(plain)):
            return plain
    if not (is_quoted or lenient):
        raise InputError(
            f"{path}, row {number} has a quotation mark that is not closed, or not doubled inside a quoted text. "
            "Correct it, or save the table as JSON lines."
        )
    return rows


@contextmanager
def long_cells() -> Iterator[None]:
    """The csv module's limit on a cell holds for the whole process."""
    with _CELL_LIMIT:
        usual = csv.field_size_limit(2**31 - 1)
        try:
            yield
        finally:
            csv.field_size_limit(usual)
