"""The likeliest classes of each row. The model's own values rank them, so few need a probability."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Ints, Mask
from eacp.conformal.blocks import Block, pick

# Logits that are nearer to each other, or further below the peak, may come out as one probability.
LEAST_GAP, MOST_DEPTH = 1e-9, 600


def largest(block: Block, count: int) -> NDArray[Any]:
    """So many values of each row, falling."""
    values = block.values
    if 4 * count < values.shape[1]:
        values = np.partition(values, -count)[:, -count:]
    return np.sort(values, axis=1)[:, : -count - 1 : -1]


def likeliest(block: Block, sizes: Ints, last: NDArray[Any] | None = None) -> Mask:
    """So many classes of each row; of those tied, the first. ``last`` is the least value taken, if known."""
    if last is None:
        last = pick(largest(block, max(1, sizes.max())), sizes - 1)
    mask: Mask = block.values >= np.where(sizes > 0, last - LEAST_GAP, np.inf).astype(block.values.dtype)[:, None]
    is_deep = last.astype(np.float64) < block.peaks[:, 0].astype(np.float64) - MOST_DEPTH
    if len(unclear := np.flatnonzero((np.count_nonzero(mask, axis=1) > sizes) | is_deep)):
        mask[unclear] = _breaking_ties(block.take(unclear), sizes[unclear])
    return mask


def _breaking_ties(block: Block, sizes: Ints) -> Mask:
    probabilities = block.probabilities
    # Sorting values is far quicker than sorting indices.
    last = np.where(sizes > 0, pick(np.sort(probabilities, axis=1), -sizes), np.inf)[:, None]
    above, tied = probabilities > last, probabilities == last
    mask: Mask = above | (tied & (tied.cumsum(axis=1) <= (sizes - np.count_nonzero(above, axis=1))[:, None]))
    return mask
