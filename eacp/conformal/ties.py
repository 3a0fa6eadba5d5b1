"""Equal scores, such as a forest's votes, which float32 has moved apart."""

import numpy as np

from eacp.conformal.arrays import Floats
from eacp.conformal.blocks import TIE_TOLERANCE

# Equal values can differ in their last bits even in float64, as sums are taken in another order.
DIGITS, LAST_BITS = 12, 1e-13


def retie(labelled: Floats, new: Floats) -> tuple[Floats, Floats]:
    """Both, with all that lies near a value that labelled rows share put on it. The rest keep their finest detail."""
    values, counts = np.unique(labelled.round(DIGITS), return_counts=True)
    ties = np.append(values[counts > 1], np.inf)

    def moved(scores: Floats) -> Floats:
        nearest = ties[np.searchsorted(ties, scores - TIE_TOLERANCE)]
        return np.where(nearest <= scores + TIE_TOLERANCE, nearest, scores)

    return moved(labelled), moved(new)


def past_ties(bound: float, labelled: Floats) -> float:
    """An upper bound on scores, raised to take in all that tie with it."""
    return bound + (TIE_TOLERANCE if np.count_nonzero(np.abs(labelled - bound) <= TIE_TOLERANCE) > 1 else LAST_BITS)
