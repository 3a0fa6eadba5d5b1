"""Columns that belong together by name, such as logit_0 and logit_1, or prob_cat and prob_dog."""

import re
from collections import defaultdict
from dataclasses import dataclass

from eacp.data.saved.numbers import is_fraction
from eacp.data.tables import names
from eacp.data.tables.labelling import WORDNET_ID
from eacp.data.tables.names import key
from eacp.data.tables.rows import Column

NUMBERED = re.compile(r"(\D*?)[\W_]*(\d{1,9})[\])]?")
SURE_NAMES = frozenset(names.LOGITS + names.PROBABILITIES)
OUTPUT_NAMES = SURE_NAMES | set(names.OUTPUTS)
# As in pred_label and prob_max.
SUMMARIES = frozenset({*names.PREDICTIONS, "label", "class", "id", "idx", "index", "max", "min", "mean", "sum"})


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
            return next(iter(find_families(columns, fractional=False).values()), self)
        return Layout(columns, class_names=self.class_names and [self.class_names[place] for place in places])


def find_families(columns: list[Column], *, fractional: bool = True) -> dict[str, Layout]:
    members: dict[str, list[tuple[str, Column]]] = defaultdict(list)
    spelled: dict[str, str] = {}
    for column in columns:
        if (parts := split_name(column.name)) and not is_summary(column.name):
            members[spelled.setdefault(key(parts[0]), parts[0])].append((parts[1], column))
    return {
        shared: _arrange(shared, family)
        for shared, family in members.items()
        if len(family) > 1
        and (not fractional or key(shared) in SURE_NAMES or any(has_fractions(column) for _, column in family))
    }


def split_name(name: str) -> tuple[str, str] | None:
    """What a column's name may share with others, and its own number or class."""
    if WORDNET_ID.fullmatch(name):
        return None
    name = name.lstrip(".").replace("−", "-")  # tidymodels writes .pred_cat
    negative = re.fullmatch(r"(|\D*[\W_])-(\d+[\])]?)", name)
    if negative and (parts := split_name(negative[1] + negative[2])) and parts[1].isdecimal():
        return parts[0], f"-{parts[1]}"
    numbered = NUMBERED.fullmatch(name)
    if numbered and key(numbered[1]).removesuffix("class") in OUTPUT_NAMES:
        return re.sub(r"(?i)(?<=.)[\W_]*class$", "", numbered[1]), numbered[2]
    if (after := re.fullmatch(r"(.+?)[\W_]+([^\W_]+)", name)) and key(after[2]) in OUTPUT_NAMES - {"p", "class"}:
        own = NUMBERED.fullmatch(after[1])
        return after[2], own[2] if own and key(own[1]) in ("", "class") else after[1]
    if (before := re.fullmatch(r"([^\W_]+)[\W_]+(.+?)[\])]?", name)) and key(before[1]) in OUTPUT_NAMES:
        return before[1], before[2]
    return (numbered[1], numbered[2]) if numbered else None


def is_summary(name: str) -> bool:
    parts = split_name(name)
    return key(name) in names.PREDICTIONS or key(parts[1] if parts else "") in SUMMARIES or _is_rank(name)


def has_fractions(column: Column) -> bool:
    return any(map(is_fraction, column.cells))


def _is_rank(name: str) -> bool:
    return bool(re.match(r"top\d", key(name)))


def _arrange(shared: str, family: list[tuple[str, Column]]) -> Layout:
    if not all(own.removeprefix("-").isdecimal() for own, _ in family):
        return Layout([column for _, column in family], shared, [own for own, _ in family])
    layout = Layout([column for _, column in family], shared, numbers=[int(own) for own, _ in family])
    if layout.gap is not None:  # names, then, whose order is the user's
        return layout
    family = sorted(family, key=lambda member: int(member[0]))
    return Layout([column for _, column in family], shared, numbers=[int(own) for own, _ in family])
