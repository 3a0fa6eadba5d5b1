"""Inputs that have a pandas index, by which a caller may name their rows in place of by position."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from eacp.conformal.known import draw_rows
from eacp.errors import InputError, warn

REMEDY = "Call reset_index(drop=True) on the inputs and their labels, so that the two are the same."


def index_of(data: Any, n_rows: int) -> Any:
    """None if it has none. A Series of one row's outputs has the classes for its index."""
    return data.index if hasattr(data, "iloc") and len(data) == n_rows else None


def by_position(known: Any, index: Any, seeds: Iterable[int] = (), spent: Iterable[int] = ()) -> Any:
    """``known`` keyed by position, whether it came so or keyed by the index.

    A shuffled table's index holds the same numbers as its positions. Then the reading counts under which the rows are
    those that ``sample`` draws. Failing that, a Series is read by the index and a dict by position, with a warning.
    """
    if index is None or not hasattr(known, "items"):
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
        draws = [set(draw_rows(len(index), len(keys), seed, spent).tolist()) for seed in {0, *seeds}]
        as_positions, as_index = wanted in draws, fits_index and set(indexed) in draws
        if as_positions and not as_index:
            return known
        if fits_index and as_positions == as_index:
            reading = "the index, as it is a Series" if is_series else "positions, as it is no Series"
            warn(f"The keys of known could be positions or the inputs' index. They are read as {reading}. {REMEDY}")
            if not is_series:
                return known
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


def warn_of_other_order(index: Any, labels: Any) -> None:
    """pandas would align the two, so its users expect that."""
    if index is None or (theirs := index_of(labels, len(index))) is None or theirs.equals(index):
        return
    # Labels that are merely numbered in order, as after reset_index, say nothing of their rows.
    if index.is_unique and theirs.is_unique and list(theirs) != [*range(len(index))] and theirs.isin(index).all():
        warn(
            "The labels have the inputs' index in another order, but are taken by position. If the index says which "
            "row each is for, pass labels.loc[inputs.index]. If not, pass labels.to_numpy()."
        )
