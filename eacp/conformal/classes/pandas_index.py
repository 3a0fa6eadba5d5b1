"""Inputs that have a pandas index, by which a caller may name their rows in place of by position."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from eacp.conformal.arrays import Ints
from eacp.errors import InputError

REMEDY = "Call reset_index(drop=True) on the inputs and their labels, so that the two are the same."


def index_of(data: Any, n_rows: int | None = None) -> Any:
    """None if it has none. A Series of one row's outputs has the classes for its index."""
    return data.index if hasattr(data, "iloc") and n_rows in (None, len(data)) else None


def by_position(known: Any, index: Any, draws: Callable[[], Iterable[Ints]]) -> Any:
    """``known`` keyed by position, whether it came so or keyed by the index.

    A shuffled table's index holds the same numbers as its positions. Then the reading counts under which the rows are
    the start of one of the ``draws``.
    """
    if index is None:
        return known
    keys, is_series = [key for key, _ in known.items()], hasattr(known, "iloc")
    places: dict[Any, list[int]] = defaultdict(list)
    wanted = set(keys)
    for place, key in enumerate(index):
        if key in wanted:
            places[key].append(place)
    indexed = [places[key][0] for key in keys if len(places[key]) == 1]
    fits_index = len(indexed) == len(keys)
    are_positions = all(isinstance(key, int | np.integer) and 0 <= key < len(index) for key in keys)
    if are_positions and (indexed == keys or not any(places.values()) or not (fits_index or is_series)):
        return known

    if are_positions and not (is_series and keys == list(index)):
        samples = [set(order[: len(keys)].tolist()) for order in draws()]
        as_positions, as_index = wanted in samples, fits_index and set(indexed) in samples
        if as_positions and not as_index:
            return known
        if fits_index and as_positions == as_index:
            raise InputError(f"The keys of known could be positions or the inputs' index, which differ. {REMEDY}")
    if not fits_index:
        raise _misfit(keys, places, len(index))
    if len(wanted) < len(keys):
        twice = next(key for key in keys if keys.count(key) > 1)
        raise InputError(f"known has row {twice!r} more than once. Give each row one label.")
    return dict(zip(indexed, (label for _, label in known.items()), strict=True))


def _misfit(keys: list[Any], places: dict[Any, list[int]], n_rows: int) -> InputError:
    key = next(key for key in keys if len(places[key]) != 1)
    return InputError(
        f"known has the row {key!r}, which the inputs' index {'has more than once' if places[key] else 'lacks'}. Key "
        f"every label by that index, or pass a dict keyed by positions from 0 to {n_rows - 1}, as sample() gives them."
    )


def aligned(column: Any, index: Any, what: str) -> Any:
    """Labels or groups in the order of the rows. Where both have a pandas index, that says which goes with which."""
    if index is None or not hasattr(column, "iloc") or (theirs := column.index).equals(index):
        return column
    # Rows that are merely numbered in order, as in a new DataFrame of probabilities, may have lost their index.
    is_plain, are_theirs_plain = (list(each) == [*range(len(each))] for each in (index, theirs))
    has_all, are_as_many = theirs.is_unique and index.isin(theirs).all(), len(theirs) == len(index)
    if has_all and not (is_plain or (are_theirs_plain and are_as_many)):
        return column.loc[index]
    if (is_plain or are_theirs_plain) and not (has_all and index.is_unique):
        return column
    raise InputError(
        f"The {what} have another index than the inputs, or another order. If the index says which row each is for, "
        f"pass {what}.loc[inputs.index]. If they are in the rows' order, pass {what}.to_numpy()."
    )
