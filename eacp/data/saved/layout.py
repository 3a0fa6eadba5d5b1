"""Which columns of a table hold the outputs, and in which order: by names such as logit_0 or prob_cat, and by sums."""

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from eacp.conformal.arrays import Floats
from eacp.conformal.classes.columns import distribution_columns, labelled_columns
from eacp.conformal.scale import SUM_TOLERANCE
from eacp.data.saved.matrix import only_one, preferred_names
from eacp.data.tables import Column, is_fraction, is_numeric, names, split_list, to_number
from eacp.data.tables.columns import WORDNET_ID, TableSettings, find_named
from eacp.data.tables.names import key

NUMBERED = re.compile(r"(\D*?)[\W_]*(\d{1,9})[\])]?")
# A sign may be part of a class's name, as in prob_<=50K and A+_score.
SIGNS = "=+-@<>≤≥"
CLASS_FIRST = re.compile(r"(.+?(?:[+-]+(?=_))?)[\W_]+([^\W_]+)")
CLASS_LAST = re.compile(rf"([^\W_]+)(?:[_.:(\[](?=[{re.escape(SIGNS)}]+\w)|[\W_]+)(.+?)[\])]?")
SURE_NAMES = frozenset(names.LOGITS + names.PROBABILITIES)
OUTPUT_NAMES = SURE_NAMES | set(names.OUTPUTS)
# As in pred_label and prob_max.
SUMMARIES = frozenset({*names.PREDICTIONS, "label", "class", "id", "idx", "index", "max", "min", "mean", "sum"})
NOT_OUTPUTS = re.compile(r"feat|emb|top|b?box|unnamed|indexlevel")
NEVER_CLASSES = frozenset(names.LABELS + names.MEASURES) - {"target"}
# A class can be called 'file', 'target' or 'date', so these names rule out only whole numbers.
SELDOM_CLASSES = names.USUAL.union(names.DETAILS)


@dataclass(frozen=True)
class Layout:
    columns: list[Column]
    """In the order of the classes, or the one column that holds lists."""
    name: str = ""
    class_names: list[str] | None = None
    """Each column's own part of its name, unless that is a number."""
    numbers: list[int] | None = None

    @property
    def counts_from_1(self) -> bool:
        return self.numbers == list(range(1, len(self.columns) + 1))

    @property
    def gap(self) -> int | None:
        """A number that the numbered columns skip or repeat."""
        rising = sorted(self.numbers or [0])
        return next((min(due, own) for due, own in enumerate(rising, min(rising[0], 1)) if own != due), None)

    def keeping(self, places: list[int]) -> "Layout":
        columns = [self.columns[place] for place in places]
        if self.name or self.numbers:
            return next(iter(_find_families(columns, fractional=False).values()), self)
        return Layout(columns, class_names=self.class_names and [self.class_names[place] for place in places])


def find_layout(
    path: Path, columns: list[Column], settings: TableSettings, *, headed: bool, labels: Collection[str] = ()
) -> Layout | None:
    """Judged by the cells of the first rows. A column that a label names is a class, whatever else its name means."""
    wanted = (settings.label_column, settings.file_column, settings.group_column)
    named = [column for name in wanted for column in find_named(columns, name)]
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
        family for family in _find_families(found, fractional=False).values() if len(family.columns) == len(found)
    ]
    return next(iter(families), Layout(found, class_names=[column.name for column in found]) if found else None)


def sums_to_one(columns: list[Column]) -> bool:
    values = _to_matrix(columns)
    with np.errstate(invalid="ignore"):
        sums = np.where(values >= 0, values, np.nan).sum(axis=1)
    return any(bool(np.mean(np.abs(sums / total - 1) <= SUM_TOLERANCE) > 0.9) for total in (1, 100))


def is_summary(name: str) -> bool:
    parts = _split_name(name)
    return key(name) in names.PREDICTIONS or key(parts[1] if parts else "") in SUMMARIES or _is_rank(name)


def has_fractions(column: Column) -> bool:
    return any(map(is_fraction, column.cells))


def _by_names(
    path: Path, numeric: list[Column], settings: TableSettings, certain: set[int], *, headed: bool
) -> Layout | None:
    lists = {column.name: column for column in numeric if any(split_list(cell) for cell in column.cells)}
    numeric = [column for column in numeric if column.name not in lists]
    if not headed and not lists:
        return Layout(classes) if len(classes := _without_counts(numeric, headed=False)) > 1 else None

    numeric = [column for column in numeric if column.position in certain or not _is_no_class(column)]
    groups = {name: Layout([column], name) for name, column in lists.items()} | _find_families(numeric)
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


def _find_families(columns: list[Column], *, fractional: bool = True) -> dict[str, Layout]:
    members: dict[str, list[tuple[str, Column]]] = defaultdict(list)
    spelled: dict[str, str] = {}
    for column in columns:
        if (parts := _split_name(column.name)) and not is_summary(column.name):
            members[spelled.setdefault(key(parts[0]), parts[0])].append((parts[1], column))
    return {
        shared: _arrange(shared, family)
        for shared, family in members.items()
        if len(family) > 1
        and (not fractional or key(shared) in SURE_NAMES or any(has_fractions(column) for _, column in family))
    }


def _split_name(name: str) -> tuple[str, str] | None:
    """What a column's name may share with others, and its own number or class."""
    if WORDNET_ID.fullmatch(name):
        return None
    name = name.lstrip(".").replace("−", "-")  # tidymodels writes .pred_cat
    negative = re.fullmatch(r"(|\D*[\W_])-(\d+[\])]?)", name)
    if negative and (parts := _split_name(negative[1] + negative[2])) and parts[1].isdecimal():
        return parts[0], f"-{parts[1]}"
    numbered = NUMBERED.fullmatch(name)
    if numbered and key(numbered[1]).removesuffix("class") in OUTPUT_NAMES:
        return re.sub(r"(?i)(?<=.)[\W_]*class$", "", numbered[1]), numbered[2]
    if (after := CLASS_FIRST.fullmatch(name)) and key(after[2]) in OUTPUT_NAMES - {"p", "class"}:
        own = NUMBERED.fullmatch(after[1])
        return after[2], own[2] if own and key(own[1]) in ("", "class") else after[1]
    if (before := CLASS_LAST.fullmatch(name)) and key(before[1]) in OUTPUT_NAMES:
        return before[1], before[2]
    return (numbered[1], numbered[2]) if numbered else None


def _is_rank(name: str) -> bool:
    return bool(re.match(r"top\d", key(name)))


def _arrange(shared: str, family: list[tuple[str, Column]]) -> Layout:
    if not all(own.removeprefix("-").isdecimal() for own, _ in family):
        return Layout([column for _, column in family], shared, _without_shared_signs([own for own, _ in family]))
    layout = Layout([column for _, column in family], shared, numbers=[int(own) for own, _ in family])
    if layout.gap is not None:  # names, then, whose order is the user's
        return layout
    family = sorted(family, key=lambda member: int(member[0]))
    return Layout([column for _, column in family], shared, numbers=[int(own) for own, _ in family])


def _without_shared_signs(owns: list[str]) -> list[str]:
    """Signs that every name has only part it from the rest of its heading."""
    bare = [own.lstrip(SIGNS) for own in owns]
    signs = {own.removesuffix(name) for own, name in zip(owns, bare, strict=True)}
    return bare if len(signs) == 1 else owns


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
