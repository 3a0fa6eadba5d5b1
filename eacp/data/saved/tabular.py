"""Outputs in a table: a column for each class, or one column of lists."""

from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from eacp.conformal.classes import whole_number
from eacp.data.reading import TableSettings
from eacp.data.saved.columns import find_layout, sums_to_one
from eacp.data.saved.families import OUTPUT_NAMES, SURE_NAMES, Layout, is_summary
from eacp.data.saved.heading import find_header
from eacp.data.saved.matrix import Matrix, find_row_names
from eacp.data.saved.numbers import is_fraction
from eacp.data.saved.parquet import read_parquet
from eacp.data.saved.text import read_rows
from eacp.data.tables import names
from eacp.data.tables.formats import SAMPLE_ROWS, is_parquet, read_table
from eacp.data.tables.labelling import choose_labels, find_named
from eacp.data.tables.rows import Column, Row, positions, to_columns
from eacp.errors import InputError

# A manifest seldom has this many columns of measurements.
MANY_COLUMNS = 8
TOTALS = frozenset({"total", "totals", "grandtotal", "sum", "mean", "average", "avg"})


def table_holds_outputs(path: Path) -> bool:
    headed, columns, _ = open_table(path, only_start=True)
    try:
        layout = find_layout(path, columns, TableSettings(), headed=headed)
    except InputError:  # several sets of numbers
        return not any(map(_names_images, columns))
    if layout is None:
        return False
    telling = SURE_NAMES if layout.class_names else OUTPUT_NAMES
    if not any(map(_names_images, columns)) or names.key(layout.name) in telling:
        return True
    if len(layout.columns) == 1:
        return False
    if len(layout.columns) >= MANY_COLUMNS or sums_to_one(layout.columns):
        return True
    # Beside images, a few columns are logits only if the labels fit them.
    label_cells = [column.cells for column in columns if names.key(column.name) in names.LABELS]
    labels = set(filter(None, label_cells[0])) if label_cells else set()
    if labels and labels <= set(layout.class_names or ()):
        return True
    fit = all((number := whole_number(label)) is not None and number < len(layout.columns) for label in labels)
    numbered = headed and layout.class_names is None and not layout.counts_from_1
    return fit and (numbered or all(any(cell.startswith("-") for cell in column.cells) for column in layout.columns))


def read_output_table(path: Path, settings: TableSettings) -> Matrix:
    headed, columns, rows = open_table(path, only_start=is_parquet(path))
    layout = find_layout(path, columns, settings, headed=headed)
    if layout is None:
        raise InputError(
            f"{path} holds no rows of outputs. Save a column for each class (logit_0, logit_1, ...), "
            "or a column 'logits' of lists."
        )
    if layout.gap is not None:
        raise InputError(f"The numbered columns of {path} skip or repeat {layout.gap}. Save one for each class.")
    taken = {column.position for column in layout.columns}
    others = [column for column in columns if column.position not in taken and _may_hold_labels(column, settings)]
    if is_parquet(path):
        values, others = read_parquet(path, layout.columns, others)
        numbers = list(range(1, len(values) + 1))
    else:
        values, others, numbers = read_rows(path, rows, layout, others, len(columns))
    _refuse_total(path, others, numbers[-1])
    row_names = find_row_names(others, settings.file_column)
    files = find_named(others, settings.file_column)
    others = [column for column in others if column not in files and not _has_images(column)]
    labels = choose_labels(path, others, settings.label_column, headed=headed)
    _refuse_unclear_start(path, layout, labels)
    if not headed and not settings.label_column and labels and set(map(whole_number, labels)) == {0}:
        raise InputError(f"{path} has a column of zeros, which could be a class or the labels. Add a header.")
    return Matrix(values, layout.name, labels, numbers, layout.class_names, row_names)


def open_table(path: Path, *, only_start: bool) -> tuple[bool, list[Column], Iterator[Row]]:
    """Whether the columns have names, the columns with their first cells, and all rows of data."""
    table = read_table(path, only_start=only_start)
    header, sample = table.header, list(islice(table.rows, SAMPLE_ROWS))
    if header is None and sample:
        header, start = find_header(sample)
        sample = [row for row in sample[start:] if row.cells != header]
        if header and all(len(row.cells) == len(header) + 1 and row.cells[0].isdigit() for row in sample):
            header = header if all(not row.cells[-1] for row in sample) else ["", *header]  # R's row names
    columns = to_columns(header or positions(len(sample[0].cells)), sample) if sample else []
    # pandas numbers every column of an array, the labels' too.
    given = [name for name in header or () if not names.is_index_name(name)]
    headed = given != [str(number) for number in range(len(given))]
    return headed, columns, chain(sample, (row for row in table.rows if row.cells != header))


def _names_images(column: Column) -> bool:
    return names.key(column.name) in names.FILES + names.IDS or _has_images(column)


def _has_images(column: Column) -> bool:
    return any(map(names.has_image_suffix, column.cells[:SAMPLE_ROWS]))


def _may_hold_labels(column: Column, settings: TableSettings) -> bool:
    if names.key(column.name) in (*names.LABELS, names.key(settings.label_column or "label")):
        return True
    return not is_summary(column.name) and not any(is_fraction(cell) or cell.startswith("[") for cell in column.cells)


def _refuse_total(path: Path, columns: list[Column], last_row: int) -> None:
    for *above, last in (column.cells for column in columns):
        if names.key(last) in TOTALS and last not in above:
            raise InputError(f"{path}, row {last_row} ('{last}') seems to sum up the others. Remove it.")


def _refuse_unclear_start(path: Path, layout: Layout, labels: list[str] | None) -> None:
    numbers = {whole_number(label) for label in set(labels or ())} - {None}
    if layout.counts_from_1 and numbers and 0 not in numbers:
        raise InputError(
            f"The columns of {path} count from 1 and no label is 0, so the labels may count from 1 too. "
            "Number both the columns and the labels from 0."
        )
