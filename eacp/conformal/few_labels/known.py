"""The few test rows that someone has labelled, as they come back."""

import operator
from collections.abc import Iterable
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from eacp.conformal.arrays import Ints
from eacp.conformal.blocks import RowSummary
from eacp.conformal.classes.frames import check_labels
from eacp.conformal.classes.names import NO_CLASS, as_name, spell
from eacp.conformal.classes.pandas_index import by_position
from eacp.conformal.few_labels.drawing import batch_of, find_skipped, usual_draws
from eacp.conformal.origin import Origin
from eacp.errors import InputError, list_some, warn

NO_ROWS = np.zeros(0, np.int64)


class Known(NamedTuple):
    rows: Ints
    """In the data's order, rising."""
    labels: Ints
    """``NO_CLASS`` for a row that belongs to none."""
    skipped: Ints = NO_ROWS
    """The rows that were drawn and got no label. They may be the hard ones, so each counts at its worst."""

    def in_scope(self) -> "Known":
        has_class = self.labels != NO_CLASS
        return Known(self.rows[has_class], self.labels[has_class], self.skipped)


def read_known(
    known: Any,
    rows: RowSummary,
    n_classes: int,
    origin: Origin,
    index: Any = None,
    seeds: Iterable[int] = (),
    spent: Iterable[int] = (),
) -> Known:
    """From ``{row: label}`` or a Series, for these rows in the data's order.

    Args:
        index: The inputs' pandas index, if they had one.
        seeds: Those with which the rows may have been drawn, besides the usual ones.
        spent: The rows that were never drawn.
    """
    if not hasattr(known, "items"):
        raise InputError(
            f"known is a {type(known).__name__}. Pass {{row: label}}, or a Series whose index is the rows."
        )
    n_rows = len(rows.predicted)
    draws = partial(usual_draws, n_rows, batch_of(rows), seeds, spent)
    given = by_position(known, index, draws).items()
    pairs = sorted(((_row(row, n_rows), label) for row, label in given), key=operator.itemgetter(0))
    if twice := [row for (row, _), (following, _) in pairwise(pairs) if row == following]:
        raise InputError(f"known has row {twice[0]} more than once. Give each row one label.")
    answers = {row: label.item() if hasattr(label, "item") else label for row, label in pairs if not is_blank(label)}
    answered, reading = list(answers), (n_classes, origin.class_names, origin.none_labels)
    labels = check_labels([*answers.values()], len(answered), *reading, answered) if answers else NO_ROWS
    skipped = find_skipped(answered, [row for row, _ in pairs if row not in answers], draws())
    if len(skipped):
        warn(
            f"No label for row {list_some([*map(str, skipped)])}, though drawn. Such rows may be the hard ones, so "
            "each counts as a miss, or as an error. Label them for a better result."
        )
    return Known(np.array(answered, np.int64), labels, skipped)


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
