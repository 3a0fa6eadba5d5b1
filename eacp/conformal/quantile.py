"""The order statistic that carries split conformal prediction's guarantee."""

import math

import numpy as np

from eacp.conformal.arrays import Floats
from eacp.errors import warn

# In floating point 0.29 · 100 and (1 − 0.9) · 1000 fall just short of whole numbers, which would cost a rank.
ALPHA_SLACK = 1e-14


def conformal_threshold(true_label_probabilities: Floats, alpha: float, if_too_few: float = 0.0) -> float:
    """The ⌊α(n + 1)⌋-th smallest probability; 0, which admits every class, where that rank is 0."""
    n = len(true_label_probabilities)
    if not has_enough(n, alpha):
        needed = math.ceil(1 / (alpha + ALPHA_SLACK)) - 1
        warn(
            f"{n:,} labelled examples are too few for alpha = {alpha:g}, so every set holds every class. "
            f"Use at least {needed}, or a larger alpha."
        )
        return if_too_few
    return order_statistic(true_label_probabilities, alpha)


def order_statistic(probabilities: Floats, alpha: float) -> float:
    """The same, without the warning."""
    place = conformal_rank(len(probabilities), alpha) - 1
    return float(np.partition(probabilities, place)[place]) if place >= 0 else 0.0


def has_enough(n: int, alpha: float) -> bool:
    return conformal_rank(n, alpha) > 0


def conformal_rank(n: int, alpha: float) -> int:
    return min(n, math.floor((alpha + ALPHA_SLACK) * (n + 1)))
