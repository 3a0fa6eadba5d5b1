"""Tell the columns of a table that are classes from those that only look like them."""

import math
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Floats
from eacp.conformal.classes.names import Classes, own_parts
from eacp.conformal.scale import SUM_TOLERANCE
from eacp.errors import InputError, list_some

SAMPLE_ROWS = 1000
MOST_STRAYS = 12
# On fewer rows, a few logits could sum to 1 by luck.
FEWEST_ROWS_TO_SUM = 5
FEWEST_ROWS_TO_JUDGE = 16
# With so many rows for each class, a column that no row has for its label may well be no class.
ROWS_FOR_EACH_CLASS = 5


def distribution_columns(values: Floats, named: Collection[int] = ()) -> list[int] | None:
    """The columns that add up to a distribution in each row: as probabilities, percentages or their logarithms.

    Args:
        named: Columns that are known to be classes.
    """
    values = values[:SAMPLE_ROWS]
    with np.errstate(over="ignore"):
        for shares in (values, values / 100, np.exp(values)):
            found = _summing_to_one(shares)
            if found is not None and set(named) <= set(found):
                return found
    return None


def _summing_to_one(shares: Floats) -> list[int] | None:
    """Matching pursuit: what the rows have in excess of 1 is explained by one stray column after another."""
    in_range = (shares >= 0) & (shares <= 1 + SUM_TOLERANCE)
    possible = np.flatnonzero(in_range.mean(axis=0) > 0.9)
    shares = shares[in_range[:, possible].all(axis=1)][:, possible]
    if len(possible) < 2 or not len(shares):
        return None
    excess = shares.sum(axis=1) - 1
    least_error = float(np.abs(excess).max())
    best = possible if least_error <= SUM_TOLERANCE else None
    if len(shares) < FEWEST_ROWS_TO_SUM:
        return possible.tolist() if best is not None and in_range.all() else None

    tried: list[int] = []
    unexplained, lengths = excess, np.maximum(np.linalg.norm(shares, axis=0), 1e-12)
    while least_error > 1e-5 and len(tried) < min(MOST_STRAYS, len(possible)):
        tried.append(int(np.argmax(np.abs(unexplained @ shares) / lengths)))
        weights = np.linalg.lstsq(shares[:, tried], excess, rcond=None)[0]
        unexplained = excess - shares[:, tried] @ weights
        strays = np.unique(np.array(tried)[weights > 0.5])
        error = float(np.abs(excess - shares[:, strays].sum(axis=1)).max())
        # A small stray hides within the tolerance, but leaving it out improves the sums as no rounding could.
        if error <= (SUM_TOLERANCE if best is None else least_error / 10) and len(possible) - len(strays) > 1:
            best, least_error = np.delete(possible, strays), error
    return None if best is None else best.tolist()


def labelled_columns(names: list[str], labels: Collection[str]) -> set[int]:
    """Those whose name is a label."""
    classes = Classes(len(names), names)
    return {index for label in labels for index in classes.matches(label)}


def doubt_logit_columns(
    read_logits: Callable[[], NDArray[Any]], names: list[str], labels: Collection[str], subject: str, remedy: str
) -> None:
    """Logits add up to nothing, so only the labels and the values' look can betray a column of something else.

    Args:
        labels: The distinct ones.
    """
    seen = {index for indices in Classes(len(names), names).look_up(labels).values() for index in indices}
    by_name = bool(labelled_columns(names, labels))
    absent = [index for index in range(len(names)) if index not in seen and (by_name or index > max(seen, default=0))]
    if not 0 < len(absent) <= min(len(seen), MOST_STRAYS) or own_parts(names) != names:
        return
    logits = read_logits()
    values = np.asarray(logits[:: math.ceil(len(logits) / SAMPLE_ROWS)], np.float64)
    if len(values) < FEWEST_ROWS_TO_JUDGE or distribution_columns(values):
        return
    # Indices do not say which column is the one too many.
    if strays := [index for index in (absent if by_name else range(len(names))) if _is_unlike(values, index, absent)]:
        listed = list_some([f"'{names[index][:40]}'" for index in strays])
        raise InputError(f"In {subject}, the numbers in {listed} look unlike logits, and no label names them. {remedy}")
    if len(logits) >= ROWS_FOR_EACH_CLASS * len(names):
        listed = list_some([f"'{names[index][:40]}'" for index in absent])
        raise InputError(f"In {subject}, no row has the label {listed}, so that column may be no class. {remedy}")


def _is_unlike(logits: Floats, column: int, absent: list[int]) -> bool:
    own, others = logits[:, column], np.delete(logits, [column, *absent], axis=1)
    if not others.size:
        return False
    is_never_negative = (own >= 0).all() and (others < 0).mean() > 0.2
    return bool(is_never_negative or (own > others.max(axis=1)).mean() > (0.5 if column in absent else 0.98))
