"""Decide which columns of a table hold the outputs, and in which order."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from eacp.conformal.arrays import Floats
from eacp.conformal.blocks import SUM_TOLERANCE
from eacp.conformal.columns import distribution_columns, labelled_columns
from eacp.data.reading import TableSettings
from eacp.data.saved.families import SURE_NAMES, Layout, find_families, has_fractions, is_summary
from eacp.data.saved.matrix import only_one, preferred_names
from eacp.data.saved.numbers import is_fraction, is_numeric, split_list, to_number
from eacp.data.tables import names
from eacp.data.tables.labelling import find_named
from eacp.data.tables.names import key
from eacp.data.tables.rows import Column

NOT_OUTPUTS = re.compile(r"feat|emb|top|b?box|unnamed|indexlevel")
NEVER_CLASSES = frozenset(names.LABELS + names.MEASURES) - {"target"}
# A class can be called 'file', 'target' or 'date', so these names rule out only whole numbers.
SELDOM_CLASSES = frozenset(names.FILES + names.IDS + names.LABELS + names.LOOSE_LABELS + names.DETAILS)


def find_layout(
    path: Path, columns: list[Column], settings: TableSettings, *, headed: bool, labels: Collection[str] = ()
) -> Layout | None:
    """Judged by the cells of the first rows. A column that a label names is a class, whatever else its name means."""
    named = find_named(columns, settings.label_column) + find_named(columns, settings.file_column)
    numeric = [column for column in columns if column not in named and _is_numeric(column)]
    words = [label for label in labels if to_number(label) is None]
    certain = {numeric[place].position for place in _labelled(numeric, words)} if headed else set()
    layout = _by_names(path, numeric, settings, certain, headed=headed)
    if not headed or (layout and len(layout.columns) == 1):
        return layout

    # What adds up to 1 outweighs any name.
    if layout and (kept := _distribution(layout.columns, certain)) and len(kept) < len(layout.columns):
        return layout.keeping(kept)
    if layout and (layout.name or layout.numbers):
        return layout
    pool = [column for column in numeric if column.position in certain or _may_be_class(column)]
    found = [pool[place] for place in _distribution(pool, certain) or ()]
    if layout and not (found and {each.position for each in layout.columns} < {each.position for each in found}):
        return layout
    families = [
        family for family in find_families(found, fractional=False).values() if len(family.columns) == len(found)
    ]
    return next(iter(families), Layout(found, class_names=[column.name for column in found]) if found else None)


def _by_names(
    path: Path, numeric: list[Column], settings: TableSettings, certain: set[int], *, headed: bool
) -> Layout | None:
    lists = {column.name: column for column in numeric if any(split_list(cell) for cell in column.cells)}
    numeric = [column for column in numeric if column.name not in lists]
    if not headed and not lists:
        return Layout(classes) if len(classes := _without_counts(numeric, headed=False)) > 1 else None

    numeric = [column for column in numeric if column.position in certain or not _is_no_class(column)]
    groups = {name: Layout([column], name) for name, column in lists.items()} | find_families(numeric)
    if found := preferred_names([name for name in groups if key(name) in SURE_NAMES], settings.outputs):
        return groups[found[0]]

    features = [groups.pop(name) for name in list(groups) if NOT_OUTPUTS.match(key(name)) or key(name) in names.DETAILS]
    taken = {column.position for group in features for column in group.columns} - certain
    numeric = [column for column in numeric if column.position not in taken]
    fractional = {column.position for column in numeric if has_fractions(column)}
    found = [name for name, group in groups.items() if _stands_alone(group, fractional, certain)]
    if found:
        return groups[only_one(path, preferred_names(found, settings.outputs) or found)]
    counted = {column.position for column in _without_counts(numeric, headed=True)}
    classes = [column for column in numeric if counted and column.position in counted | certain]
    return Layout(classes, class_names=[column.name for column in classes]) if len(classes) > 1 else None


def sums_to_one(columns: list[Column]) -> bool:
    values = _to_matrix(columns)
    with np.errstate(invalid="ignore"):
        sums = np.where(values >= 0, values, np.nan).sum(axis=1)
    return any(bool(np.mean(np.abs(sums / total - 1) <= SUM_TOLERANCE) > 0.9) for total in (1, 100))


def _to_matrix(columns: list[Column]) -> Floats:
    return np.array([[to_number(cell) for cell in column.cells] for column in columns], dtype=float).T


def _distribution(columns: list[Column], certain: set[int]) -> list[int] | None:
    named = [place for place, column in enumerate(columns) if column.position in certain]
    return distribution_columns(_to_matrix(columns), named) if len(columns) > 1 else None


def _labelled(columns: list[Column], labels: Collection[str]) -> set[int]:
    return labelled_columns([column.name for column in columns], labels)


def _may_be_class(column: Column) -> bool:
    return has_fractions(column) or not (key(column.name) in names.LABELS or names.is_index_name(column.name))


def _without_counts(columns: list[Column], *, headed: bool) -> list[Column]:
    """Whole numbers at either edge are indices or labels, unless they are rounded probabilities."""
    span = [column.position for column in columns if has_fractions(column)]
    if not span:
        return []

    def inner_or_only(*values: int) -> list[Column]:
        return [
            column
            for column in columns
            if span[0] <= column.position <= span[-1] or all(to_number(cell) in values for cell in column.cells)
        ]

    classes, rounded = inner_or_only(0) if headed else inner_or_only(), inner_or_only(0, 1)
    return rounded if not sums_to_one(classes) and sums_to_one(rounded) else classes


def _stands_alone(group: Layout, fractional: set[int], certain: set[int]) -> bool:
    if len(group.columns) == 1:
        return any(is_fraction(item) for cell in group.columns[0].cells[:9] for item in split_list(cell) or ())
    if not certain <= {column.position for column in group.columns}:
        return False
    # 'type1' and 'type2' beside 'normal' are three classes, not a numbering.
    may_be_names = bool(group.name) and (min(group.numbers or [1]) == 1)
    return not may_be_names or fractional <= {column.position for column in group.columns}


def _is_no_class(column: Column) -> bool:
    if key(column.name) in NEVER_CLASSES or is_summary(column.name):
        return True
    return (names.is_index_name(column.name) or key(column.name) in SELDOM_CLASSES) and not has_fractions(column)


def _is_numeric(column: Column) -> bool:
    """An empty column counts, as dropping a class would shift all that follow."""
    cells = [cell for cell in column.cells if cell]
    return not cells or 2 * sum(map(is_numeric, cells)) > len(cells) or has_fractions(column)
