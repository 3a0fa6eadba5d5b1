"""Outputs in a table: a column for each class, or one column that holds them all."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.classes import headings
from eacp.conformal.classes.columns import SAMPLE_ROWS, Family, choose_outputs, class_columns, distribution_columns
from eacp.conformal.classes.headings import key
from eacp.conformal.classes.names import Classes, own_parts, whole_number
from eacp.data.manifests import lists_images
from eacp.data.saved.matrix import Matrix, check_shape, with_rows
from eacp.data.saved.vectors import holds_vectors, names_the_classes, read_vectors
from eacp.data.tables import Column, Table, is_fraction, to_number
from eacp.data.tables.columns import TableSettings, find_named, listed, usual_labels
from eacp.errors import InputError, setting

# A manifest seldom has this many columns of measurements.
MANY_COLUMNS = 8
SAVE_OUTPUTS = "Save a column for each class (logit_0, logit_1, ...), or a column 'logits' of lists."
TOTALS = frozenset({"total", "totals", "grandtotal", "sum", "mean", "average", "avg"})


class Layout(NamedTuple):
    columns: list[Column]
    """In the order of the classes, or the one column that holds them all."""
    family: Family


def table_holds_outputs(table: Table, group_column: str | None) -> bool:
    """Beside images, numbers may be a manifest's measurements, so there it takes a sign that they are outputs."""
    settings = TableSettings(group_column=group_column)
    try:
        layout = _find_layout(table, settings, labels := _labels(table, settings))
    except InputError:  # several sets of numbers
        return not lists_images(table)
    if layout is None:
        return False
    columns, family = layout
    is_list_or_numbered = len(columns) == 1 or family.numbers
    if key(family.shared) in (headings.ANY_OUTPUTS if is_list_or_numbered else headings.SURE_OUTPUTS):
        return True
    if not lists_images(replace(table, columns=[column for column in table.columns if column not in columns])):
        return True
    if len(columns) == 1 or np.isin(sample := _sample(columns), (0, 1)).all():  # a manifest's labels once more
        return False
    has_signs = len(columns) >= MANY_COLUMNS or distribution_columns(sample) or (sample < 0).any(axis=0).all()
    return bool(has_signs or 0 in (family.numbers or ()) or (labels and labels <= set(family.own)))


def read_output_table(table: Table, settings: TableSettings, known: Collection[str] = ()) -> Matrix:
    """Faults of single rows are kept in the result. ``known`` are names that are known to be classes."""
    path, layout = table.path, _find_layout(table, settings, {*known} or _labels(table, settings))
    if layout is None:
        raise InputError(f"{path} holds no rows of outputs. {SAVE_OUTPUTS}")
    taken = set(layout.columns)
    rest = [column for column in table.columns if column not in taken]
    if len(layout.columns) == 1:
        beside = [column for column in rest if names_the_classes(column, layout.columns[0])]
        values, names, wrong = read_vectors(layout.columns[0], next(iter(beside), None))
        rest = [column for column in rest if column not in beside]
        if names and (numbers := [*map(whole_number, names)]) and set(numbers) == set(range(len(names))):
            values, names = values[:, np.argsort(np.array(numbers))], [*map(str, range(len(names)))]
    else:
        values, names = _read_columns(layout.columns), None
        wrong = _find_words(layout.columns, values)
    faults = {table.numbers[row]: cause for row, cause in wrong.items()}
    faults |= dict.fromkeys(table.overlong, "has more cells than the header")
    for column in rest:
        if key(str(*column.stored[-1:])) in TOTALS and column.cells.count(column.cells[-1]) == 1:
            faults[table.numbers[-1]] = f"('{column.cells[-1]}') seems to sum up the others"
    if not faults:
        check_shape(path, values.shape)

    matrix = with_rows(table, rest, settings, values, layout.family.shared)
    labels = set(matrix.labels or ()) - {""}
    if not table.is_named and not settings.label_column and labels and set(map(whole_number, labels)) == {0}:
        raise InputError(f"{path} has a column of zeros, which could be a class or the labels. Add a header.")
    if len(layout.columns) > 1 and (table.is_named or (layout.columns[0].name == "0" and not labels)):
        names = _class_names(table, layout, labels)
    return replace(matrix, class_names=names, faults=faults)


def why_no_outputs(table: Table, *, has_texts: bool) -> str | None:
    """None if it lists images."""
    numeric = [column for column in table.columns if any(map(is_fraction, column.head))]
    if has_texts and len(numeric) != 1:
        return f"{table.path} holds texts and no outputs, so it needs a model. Add {setting('model', 'hf:OWNER/NAME')}."
    if lists_images(table):
        return None
    if len(numeric) == 1:
        return (
            f"{table.path} has one column of scores, {listed(numeric)}, and it is unclear which class they are for. "
            "Save a column for each class: for a binary model, 1 - p and p, as prob_0 and prob_1."
        )
    return (
        f"{table.path} has no columns of outputs that eacp can find, and no image files; it has "
        f"{listed(table.columns)}. {SAVE_OUTPUTS}"
    )


def _labels(table: Table, settings: TableSettings) -> set[str]:
    grouped = find_named(table.columns, settings.group_column)
    usual = [
        each for each in usual_labels(table.columns) if each not in grouped and not any(map(is_fraction, each.head))
    ]
    found = find_named(table.columns, settings.label_column) or usual
    return set(found[0].cells) - {""} if found else set()


def _find_layout(table: Table, settings: TableSettings, labels: set[str]) -> Layout | None:
    wanted = (settings.label_column, settings.file_column, settings.group_column)
    taken = [column for name in wanted for column in find_named(table.columns, name)]
    columns = [column for column in table.columns if table.numbers and column not in taken and not column.is_index]
    no_outputs = headings.FEATURES + headings.DETAILS + headings.LABELS
    vectors = {
        column.name: column for column in columns if key(column.name) not in no_outputs and holds_vectors(column)
    }
    numeric = [*filter(_holds_numbers, columns)]
    if table.is_named:
        family = class_columns([c.name for c in numeric], _sample(numeric), labels, str(table.path), settings.outputs)
    else:
        family = _by_position(numeric)
    sure = headings.SURE_OUTPUTS
    if vectors and not (family and key(family.shared) in sure and not sure.intersection(map(key, vectors))):
        name = choose_outputs(vectors, str(table.path), settings.outputs)
        if key(name) in headings.ANY_OUTPUTS or not (
            family and (family.shared or distribution_columns(_sample(numeric)))
        ):
            return Layout([vectors[name]], Family([], name, []))
    if family is None:
        return None
    places = family.places
    if family.numbers and _gap(family.numbers) is None:
        places = [place for _, place in sorted(zip(family.numbers, places, strict=True))]
    return Layout([numeric[place] for place in places], family)


def _by_position(columns: list[Column]) -> Family | None:
    """Without names, whole numbers at either edge are ids or labels, unless they are rounded probabilities."""
    sample = _sample(columns)
    with np.errstate(invalid="ignore"):
        span = np.flatnonzero((sample % 1 > 0).any(axis=0))
    inner = [*range(span[0], span[-1] + 1)] if len(span) else []
    rounded = [place for place in range(len(columns)) if place in inner or np.isin(sample[:, place], (0, 1)).all()]
    is_rounded = not distribution_columns(sample[:, inner]) and distribution_columns(sample[:, rounded]) == [
        *range(len(rounded))
    ]
    places = rounded if is_rounded else inner
    return Family(places, "", [columns[place].name for place in places]) if len(places) > 1 else None


def _holds_numbers(column: Column) -> bool:
    """An empty column counts, as dropping a class would shift all that follow."""
    cells = [] if column.is_typed_number else [cell for cell in column.head[:20] if cell]
    return (
        not cells or 2 * sum(to_number(cell) is not None for cell in cells) > len(cells) or any(map(is_fraction, cells))
    )


def _sample(columns: list[Column]) -> NDArray[Any]:
    return np.array([column.floats(SAMPLE_ROWS) for column in columns], float).T if columns else np.empty((0, 0))


def _read_columns(columns: list[Column]) -> NDArray[Any]:
    if not all(column.is_typed_number for column in columns):
        return np.column_stack([column.floats() for column in columns])
    import pyarrow as pa

    # A block of rows at a time, which stays in the processor's cache and needs no second copy of the whole.
    table = pa.Table.from_arrays([column.stored for column in columns], [*map(str, range(len(columns)))])
    blocks = (
        batch.to_tensor(null_to_nan=True).to_numpy() for batch in table.to_batches(2**21 // len(columns)) if len(batch)
    )
    done, values = 0, None
    for block in blocks:
        values = np.empty((len(table), len(columns)), block.dtype) if values is None else values
        values[done : done + len(block)] = block
        done += len(block)
    return np.asarray(values)


def _find_words(columns: list[Column], values: NDArray[Any]) -> dict[int, str]:
    wrong = {}
    for row in np.flatnonzero(np.isnan(values.max(axis=1))).tolist():
        cells = (
            columns[at].cells[row] for at in np.flatnonzero(np.isnan(values[row])) if not columns[at].is_typed_number
        )
        if word := next((cell for cell in cells if to_number(cell, decimal_comma=False) is None), None):
            wrong[row] = f"has '{word[:40]}' in place of a number"
    return wrong


def _gap(numbers: list[int]) -> int | None:
    """A number that the numbered columns skip or repeat."""
    rising = sorted(numbers)
    return next((min(due, own) for due, own in enumerate(rising, min(rising[0], 1)) if own != due), None)


def _class_names(table: Table, layout: Layout, labels: set[str]) -> list[str]:
    """Whole headings for a numbering, or where the labels spell them out, as in Class_1."""
    whole, numbers = [column.name for column in layout.columns], layout.family.numbers
    if not numbers:
        spelled = labels & {*whole, *layout.family.own}  # a label that is neither may mean "none of these"
        return whole if spelled and spelled <= set(whole) else layout.family.own
    # Numbers that skip some are the classes' names, if the labels bear that out.
    labels = {label for label in labels if whole_number(label) is not None or label in whole} or labels
    is_borne_out = (all(map(Classes(len(whole), each).matches, labels)) for each in (whole, own_parts(whole)))
    if (gap := _gap(numbers)) is not None and (len(set(numbers)) < len(whole) or not any(is_borne_out)):
        raise InputError(
            f"The numbered columns of {table.path} skip or repeat {gap}, and not every label is one of their "
            "numbers. Save one column for each class."
        )
    return whole
