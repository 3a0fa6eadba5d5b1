"""Which rows to ask a person to label, and which of those they passed over."""

import math
import zlib
from collections.abc import Collection, Iterable

import numpy as np

from eacp.conformal.arrays import Ints
from eacp.conformal.blocks import RowSummary
from eacp.errors import InputError

# Adapters shuffle by the seed alone. A sample drawn in that way would be their first batch, and no random one.
SAMPLE_STREAM = 0x5A3B1E
# A sample of the user's own is taken for part of one of ours at most this often, for each seed.
FALSE_MATCH = 1e-5
# Each seed that is tried costs a shuffle of all rows.
USUAL_SEEDS, MOST_ROWS_SHUFFLED = 20, 2_000_000
MOST_CONFIDENCES, STEPS = 256, 64


def batch_of(rows: RowSummary) -> int:
    """A number that differs between two batches, and is the same for one batch in float32 and float64."""
    confidence = rows.confidence[:: math.ceil(len(rows.confidence) / MOST_CONFIDENCES)]
    # The offset keeps round numbers, such as a forest's votes, away from the steps' edges.
    steps = np.floor(confidence * STEPS + 1 / math.pi)
    return zlib.crc32(np.concatenate([rows.predicted, steps]).astype("<i4").tobytes())


def draw_rows(n_rows: int, count: int, seed: int = 0, without: Iterable[int] = (), batch: int = 0) -> Ints:
    """At random, and at most all. A larger count with the same seed and batch starts with the same rows.

    Args:
        batch: Comes of the data. Without it, an unlucky draw would return with every batch of the same length.
    """
    for name, value, least in (("The number of rows to draw", count, 1), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise InputError(f"{name} is {value!r}. Use a whole number, {least} or more.")
    order = np.random.default_rng([seed, SAMPLE_STREAM, batch]).permutation(n_rows)
    return order[~np.isin(order, list(without))][:count]


def usual_draws(n_rows: int, batch: int, seeds: Iterable[int] = (), without: Iterable[int] = ()) -> Iterable[Ints]:
    """All the rows, in the order in which each likely seed draws them."""
    usual = range(max(1, min(USUAL_SEEDS, MOST_ROWS_SHUFFLED // n_rows)))
    return (draw_rows(n_rows, n_rows, seed, without, batch) for seed in dict.fromkeys([*seeds, *usual]))


def reach(order: Ints, rows: Collection[int]) -> int:
    """How far down the draw the last of these rows lies."""
    return int(np.flatnonzero(np.isin(order, list(rows))).max(initial=-1)) + 1


def lie_at_start(order: Ints, rows: Collection[int]) -> bool:
    """Whether the rows are the first of this draw, perhaps with gaps, and not so by chance."""
    steps = np.arange(np.count_nonzero(np.isin(order, list(rows))))
    return bool(np.log((reach(order, rows) - steps) / (len(order) - steps)).sum() < math.log(FALSE_MATCH))


def find_skipped(answered: Collection[int], blank: Collection[int], draws: Iterable[Ints]) -> Ints:
    """The rows that were drawn and got no label, whether they were left blank or taken out. They may be the hard ones.

    Whoever stops part of the way down one of the ``draws`` has labelled a smaller sample, and skipped nothing after it.
    """
    for order in draws:
        if lie_at_start(order, answered):
            return np.setdiff1d(order[: reach(order, answered)], list(answered))
    return np.array(sorted(blank), np.int64)
