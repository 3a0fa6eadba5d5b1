"""Magnitude learners, which need no bound on the scores: MAGL, MAGL-D and MAGDIS.

Zhang, Bombara and Yang, "Discounted Adaptive Online Learning: Towards Better Regularization", ICML 2024.
As in their code, each reports its estimate one step late.
"""

import math

from eacp.conformal.online.base import pinball_slope

DISCOUNT = 0.999


class Magl:
    """MAGL without a discount, and MAGL-D with one."""

    def __init__(self, level: float, discount: float = 1.0) -> None:
        self.level, self.discount = level, discount
        self.squares = self.reward = self.largest_slope = self.threshold = 0.0

    def update(self, score: float) -> None:
        bound, estimate = self.largest_slope, 0.0
        # A reward below 0 gives an estimate below 0, which is floored.
        if bound > 0 and self.reward > 0:
            root = math.sqrt(self.squares + 2 * bound * self.reward + 16 * bound**2)
            z = self.reward / (2 * root)
            estimate = max(0.0, _potential(z) - bound / root * math.exp(z**2))
        slope, limit = pinball_slope(self.level, score, estimate), self.discount * bound
        clipped = min(limit, max(-limit, slope))
        self.largest_slope = max(limit, abs(slope))
        self.squares = self.discount**2 * self.squares + clipped**2
        self.reward = self.discount * self.reward - clipped
        self.threshold = estimate


class Magdis:
    def __init__(self, level: float) -> None:
        self.level = level
        self.squares, self.reward, self.threshold = 1.0, 0.0, 0.0

    def update(self, score: float) -> None:
        self.threshold = max(0.0, _potential(self.reward / (2 * math.sqrt(self.squares))))
        slope = pinball_slope(self.level, score, self.threshold)
        self.squares = DISCOUNT**2 * self.squares + slope**2
        self.reward = DISCOUNT * self.reward - slope


def _potential(z: float) -> float:
    """The integral of exp(u²) from 0 to z."""
    from scipy.special import erfi  # a third of a second that `import eacp` should not pay

    return math.sqrt(math.pi) / 2 * float(erfi(z))
