"""Outputs in a table: a column for each class, or one column of lists."""

from collections.abc import Collection
from itertools import islice
from pathlib import Path

from eacp.conformal.classes.names import Classes, own_parts, whole_number
from eacp.data.saved.layout import OUTPUT_NAMES, SURE_NAMES, Layout, find_layout, has_fractions, is_summary, sums_to_one
from eacp.data.saved.matrix import Matrix, find_row_names
from eacp.data.saved.values import Body, read_parquet, read_rows
from eacp.data.tables import Column, is_fraction, names, positions, split_list, to_columns
from eacp.data.tables.columns import TableSettings, choose_labels, find_named
from eacp.data.tables.formats import SAMPLE_ROWS, is_parquet, read_table
from eacp.data.tables.groups import find_group_column, read_grouping
from eacp.data.tables.headers import find_outputs_header
from eacp.errors import InputError, list_some

# A manifest seldom has this many columns of measurements.
MANY_COLUMNS = 8
SAVE_OUTPUTS = "Save a column for each class (logit_0, logit_1, ...), or a column 'logits' of lists."
TOTALS = frozenset({"total", "totals", "grandtotal", "sum", "mean", "average", "avg"})


def table_holds_outputs(path: Path, group_column: str | None) -> bool:
    headed, columns, _ = open_table(path, only_start=True)
    columns = _without(columns, group_column)
    labels = _first_labels(columns, TableSettings())
    try:
        layout = find_layout(path, columns, TableSettings(), headed=headed, labels=labels)
    except InputError:  # several sets of numbers
        return not any(map(_names_images, columns))
    if layout is None:
        return False
    telling = SURE_NAMES if layout.class_names else OUTPUT_NAMES
    if not any(map(_names_images, columns)) or names.key(layout.name) in telling:
        return True
    if len(layout.columns) == 1:
        return False
    if not any(map(has_fractions, layout.columns)):  # a tree's outputs, or a manifest's labels once more
        return bool(labels) and not any(map(_has_images, columns)) and not _repeats_labels(layout, columns)
    if len(layout.columns) >= MANY_COLUMNS or sums_to_one(layout.columns):
        return True
    # Beside images, a few columns are logits only if the labels fit them.
    if labels and _name_the_columns(columns, layout):
        return True
    fit = all((number := whole_number(label)) is not None and number < len(layout.columns) for label in labels)
    numbered = headed and layout.class_names is None and not layout.counts_from_1
    return fit and (numbered or all(any(cell.startswith("-") for cell in column.cells) for column in layout.columns))


def read_output_table(path: Path, settings: TableSettings, known: Collection[str] = ()) -> Matrix:
    headed, columns, body = open_table(path, only_start=is_parquet(path))
    layout = find_layout(path, columns, settings, headed=headed, labels=known or _first_labels(columns, settings))
    if layout is None:
        raise InputError(f"{path} holds no rows of outputs. {SAVE_OUTPUTS}")
    taken = {column.position for column in layout.columns}
    rest = [column for column in columns if column.position not in taken]
    grouped = find_group_column(path, rest, settings)
    others = [column for column in rest if column is grouped or _may_hold_labels(column, settings)]
    if is_parquet(path):
        values, others = read_parquet(path, layout.columns, others)
        numbers = list(range(1, len(values) + 1))
    else:
        values, others, numbers = read_rows(path, body, layout, others, len(columns))
    _refuse_total(path, others, numbers[-1])
    row_names = find_row_names(others, settings.file_column)
    files = find_named(others, settings.file_column)
    grouped = grouped and next(column for column in others if column.position == grouped.position)
    grouping = read_grouping(path, grouped, [column.name for column in rest], settings)
    others = [column for column in others if column not in files and column is not grouped and not _has_images(column)]
    labels = choose_labels(path, others, settings.label_column, headed=headed)
    distinct = set(labels or ()) - {""}
    # In a table that is sorted by class, the first rows do not show that 'time' is one.
    if headed and not known and find_layout(path, columns, settings, headed=True, labels=distinct) != layout:
        return read_output_table(path, settings, distinct)
    _check_numbering(path, layout, distinct)
    if not headed and not settings.label_column and labels and set(map(whole_number, labels)) == {0}:
        raise InputError(f"{path} has a column of zeros, which could be a class or the labels. Add a header.")
    is_named = len(layout.columns) > 1 and (headed or (layout.columns[0].name == "0" and labels is None))
    class_names = _class_names(layout, distinct) if is_named else None
    return Matrix(values, layout.name, labels, numbers, class_names, row_names, grouping)


def why_no_outputs(path: Path, *, has_texts: bool = False) -> str | None:
    """For a table that is no manifest either, as none of its columns names a file."""
    _, columns, _ = open_table(path, only_start=True)
    numeric = [f"'{column.name}'" for column in columns if has_fractions(column)]
    if has_texts and len(numeric) != 1:
        return f"{path} holds texts and no outputs, so it needs a model. Add --model hf:OWNER/NAME."
    if any(map(_has_images, columns)) or (not numeric and any(map(_names_images, columns))):
        return None
    if len(numeric) == 1:
        return (
            f"{path} has one column of scores, {numeric[0]}, and it is unclear which class they are for. "
            "Save a column for each class: for a binary model, 1 - p and p, as prob_0 and prob_1."
        )
    listed = list_some([f"'{column.name[:40]}'" for column in columns]) or "none"
    return f"{path} has no columns of outputs that eacp can find, and no image files; it has {listed}. {SAVE_OUTPUTS}"


def open_table(path: Path, *, only_start: bool) -> tuple[bool, list[Column], Body]:
    """Whether the columns have names, the columns with their first cells, and all rows of data."""
    table = read_table(path, only_start=only_start)
    header, sample = table.header, list(islice(table.rows, SAMPLE_ROWS))
    if header is None and sample:
        header, start = find_outputs_header(sample)
        sample = [row for row in sample[start:] if row.cells != header]
        if header and all(len(row.cells) == len(header) + 1 and row.cells[0].isdigit() for row in sample):
            header = header if all(not row.cells[-1] for row in sample) else ["", *header]  # R's row names
    columns = to_columns(header or positions(len(sample[0].cells)), sample) if sample else []
    # pandas numbers every column of an array, the labels' too.
    given = [name for name in header or () if not names.is_index_name(name)]
    headed = given != [str(number) for number in range(len(given))]
    return headed, columns, Body(sample, table, header)


def _names_images(column: Column) -> bool:
    return names.key(column.name) in names.ROW_NAMES or _has_images(column)


def _has_images(column: Column) -> bool:
    return any(map(names.has_image_suffix, column.cells[:SAMPLE_ROWS]))


def _may_hold_labels(column: Column, settings: TableSettings) -> bool:
    if names.key(column.name) in (*names.LABELS, names.key(settings.label_column or "label")):
        return True
    return not is_summary(column.name) and not any(
        is_fraction(cell) or split_list(cell) is not None for cell in column.cells
    )


def _refuse_total(path: Path, columns: list[Column], last_row: int) -> None:
    for *above, last in (column.cells for column in columns):
        if names.key(last) in TOTALS and last not in above:
            raise InputError(f"{path}, row {last_row} ('{last}') seems to sum up the others. Remove it.")


def _without(columns: list[Column], name: str | None) -> list[Column]:
    named = find_named(columns, name)
    return [column for column in columns if column not in named]


def _first_labels(columns: list[Column], settings: TableSettings) -> set[str]:
    columns = _without(columns, settings.group_column)
    found = find_named(columns, settings.label_column) or _label_columns(columns)
    return set(found[0].cells) - {""} if found else set()


def _label_columns(columns: list[Column]) -> list[Column]:
    return [column for column in columns if names.key(column.name) in names.LABELS and not has_fractions(column)]


def _name_the_columns(columns: list[Column], layout: Layout) -> bool:
    """A few labels may be misspelt, or mean none of these. Fewer beside image files, which speak for a manifest."""
    classes = set(layout.class_names or ())
    fitting = [label in classes for label in _label_columns(columns)[0].cells if label]
    return sum(fitting) > (0.9 if any(map(_has_images, columns)) else 0.5) * len(fitting)


def _repeats_labels(layout: Layout, columns: list[Column]) -> bool:
    marked = zip(*(column.cells for column in layout.columns), strict=True)
    pairs = set(zip(_label_columns(columns)[0].cells, marked, strict=True))
    return len(pairs) == len({label for label, _ in pairs})


def _class_names(layout: Layout, labels: set[str]) -> list[str]:
    """Whole headings for a numbering, or where the labels spell them out, as in Class_1."""
    headings = [column.name for column in layout.columns]
    # A label that is neither may mean "none of these".
    spelled = labels & {*headings, *(layout.class_names or ())}
    if not layout.class_names or (spelled and spelled <= set(headings)):
        return headings
    return layout.class_names


def _check_numbering(path: Path, layout: Layout, labels: set[str]) -> None:
    """Numbers that skip some are the classes' names, if the labels bear that out."""
    if layout.gap is None:
        return
    headings = [column.name for column in layout.columns]
    spellings = (Classes(len(headings), each) for each in (headings, own_parts(headings)))
    # Any other label may mean "none of these", and is refused later if it does not.
    labels = {label for label in labels if whole_number(label) is not None or label in headings} or labels
    is_borne_out = any(all(classes.matches(label) for label in labels) for classes in spellings)
    if len(set(layout.numbers or ())) < len(headings) or not is_borne_out:
        raise InputError(
            f"The numbered columns of {path} skip or repeat {layout.gap}, and not every label is one of their "
            "numbers. Save one column for each class."
        )
