"""SAOCP: scale-free gradient descenders of many lifetimes, mixed by coin betting. For scores from 0 to 1.

Bhatnagar et al., "Improved Online Conformal Prediction via Strongly Adaptive Online Learning", ICML 2023.
"""

import numpy as np

from eacp.conformal.arrays import Floats
from eacp.conformal.online.base import pinball, pinball_slope

EXPERT = np.dtype([(name, float) for name in ("lifetime", "prior", "threshold", "squares", "gains", "winnings", "age")])
# A newborn's first gain is often 0 on paper and ±1e-17 in floats, and its sign would steer all that follows.
DEAD_BAND = 1e-12


class Saocp:
    def __init__(self, level: float, lifetime: int = 32) -> None:
        self.level, self.lifetime = level, lifetime
        self.experts = np.zeros(0, EXPERT)
        self.steps = 0
        self.threshold = 0.0

    def update(self, score: float) -> None:
        self.steps = step = self.steps + 1
        newborn = (self.lifetime * (step & -step), 1 / (step**2 * step.bit_length()), self.threshold, 0, 0, 0, 0)
        living = self.experts[self.experts["age"] <= self.experts["lifetime"]]
        self.experts = experts = np.concatenate([living, np.array([newborn], EXPERT)])

        bets = self._bets()
        regret = pinball(self.level, score, self._mix(bets)) - pinball(self.level, score, experts["threshold"])
        gains = regret / max(self.level, 1 - self.level)
        gains = np.where(np.abs(gains) < DEAD_BAND, 0, gains).clip(np.where(bets > 0, -1, 0), 1)
        experts["gains"] += gains
        experts["winnings"] += gains * bets
        experts["age"] += 1

        slopes = pinball_slope(self.level, score, experts["threshold"])
        experts["squares"] += slopes**2
        moves = np.divide(slopes, np.sqrt(3 * experts["squares"]), out=np.zeros(len(slopes)), where=slopes != 0)
        experts["threshold"] = np.maximum(0, experts["threshold"] - moves)
        self.threshold = self._mix(self._bets())

    def _bets(self) -> Floats:
        bets: Floats = self.experts["gains"] / np.maximum(self.experts["age"], 1) * (1 + self.experts["winnings"])
        return bets

    def _mix(self, bets: Floats) -> float:
        weights = self.experts["prior"] * np.maximum(bets, 0)
        weights = weights if weights.any() else self.experts["prior"]
        return float(weights @ self.experts["threshold"] / weights.sum())
