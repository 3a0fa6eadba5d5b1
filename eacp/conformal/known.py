"""The few test rows that someone has labelled: which to ask for, and how they come back."""

import operator
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from eacp.conformal.arrays import Ints
from eacp.conformal.classes import NO_CLASS, Name, as_name, spell
from eacp.conformal.frames import check_labels
from eacp.errors import InputError, list_some, warn

# Adapters shuffle by the seed alone. A sample drawn in that way would be their first batch, and no random one.
SAMPLE_STREAM = 0x5A3B1E


class Known(NamedTuple):
    rows: Ints
    """In the data's order, rising."""
    labels: Ints
    """``NO_CLASS`` for a row that belongs to none."""

    def in_scope(self) -> "Known":
        has_class = self.labels != NO_CLASS
        return Known(self.rows[has_class], self.labels[has_class])


def draw_rows(n_rows: int, count: int, seed: int = 0, without: Iterable[int] = ()) -> Ints:
    """At random, and at most all. A larger count with the same seed starts with the same rows."""
    for name, value, least in (("The number of rows to draw", count, 1), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} is {value!r}. Use a whole number, {least} or more.")
    order = np.random.default_rng([seed, SAMPLE_STREAM]).permutation(n_rows)
    return order[~np.isin(order, list(without))][:count]


def read_known(
    known: Any, n_rows: int, n_classes: int, names: list[Name] | None, none_labels: Sequence[str] = ()
) -> Known:
    """From ``{row: label}`` or a Series. Blank labels are left out, with a warning."""
    if not hasattr(known, "items"):
        raise InputError(
            f"known is a {type(known).__name__}. Pass {{row: label}}, or a Series whose index is the rows."
        )
    pairs = sorted(((_row(row, n_rows), label) for row, label in known.items()), key=operator.itemgetter(0))
    rows = [row for row, _ in pairs]
    if len(set(rows)) < len(rows):
        twice = next(row for row, following in pairwise(rows) if row == following)
        raise InputError(f"known has row {twice} more than once. Give each row one label.")
    if blank := [str(row) for row, label in pairs if is_blank(label)]:
        warn(
            f"No label for row {list_some(blank)}. The rest count, but if those were skipped for being hard, the "
            "rest are no random sample, and coverage may be lower than stated. Label them."
        )
    pairs = [(row, label) for row, label in pairs if not is_blank(label)]
    rows = [row for row, _ in pairs]
    labels = [label.item() if hasattr(label, "item") else label for _, label in pairs]
    indices = check_labels(labels, len(rows), n_classes, names, none_labels, rows) if rows else np.zeros(0, np.int64)
    return Known(np.array(rows, np.int64), indices)


def check_none_labels(labels: Any) -> list[str]:
    """As text. A single one needs no list."""
    is_one = isinstance(labels, str | bytes) or not hasattr(labels, "__iter__")
    listed = [] if labels is None else [labels] if is_one else list(labels)
    if any(map(is_blank, listed)):
        raise InputError("none_labels has a blank, which means 'not labelled yet'. Give such rows a label, as 'other'.")
    return list(dict.fromkeys(spell(as_name(label)) for label in listed))


def _row(row: Any, n_rows: int) -> int:
    try:
        number = -1 if isinstance(row, bool) else operator.index(row)
    except TypeError:
        number = -1
    if not 0 <= number < n_rows:
        raise InputError(
            f"known has the row {row!r}, but rows are positions from 0 to {n_rows - 1}, as sample() gives them. "
            "Key each label by its row's position."
        )
    return number


def is_blank(label: Any) -> bool:
    """pandas has its own missing value, which cannot be compared."""
    is_nan = isinstance(label, float | np.floating) and np.isnan(label)
    return label is None or bool(is_nan) or str(label).strip() in ("", "<NA>")
