"""DtACI: adaptive conformal inference at several step sizes, weighted by their recent losses.

Gibbs and Candès, "Conformal Inference for Online Prediction with Arbitrary Distribution Shifts". The constants
are those of Salesforce's online_conformal, with which the EaCP paper's row was made.
"""

import bisect
import math

import numpy as np

from eacp.conformal.online.base import pinball

STEP_SIZES = 0.001 * 2.0 ** np.arange(8)
INTERVAL = 100
MIXING = 1 / (2 * INTERVAL)
# Keeps a rank that is whole on paper from being rounded up to the next.
RANK_SLACK = 1e-9


class Dtaci:
    def __init__(self, level: float) -> None:
        self.miss_rate = 1 - level
        self.rate = 3 * math.sqrt((math.log(INTERVAL * len(STEP_SIZES)) + 2) / INTERVAL) / (level * self.miss_rate)
        self.miss_rates = np.full(len(STEP_SIZES), self.miss_rate)
        self.weights = np.full(len(STEP_SIZES), 1 / len(STEP_SIZES))
        self.sorted_scores: list[float] = []

    @property
    def threshold(self) -> float:
        n = len(self.sorted_scores)
        rank = math.ceil(n * (1 - self.weights @ self.miss_rates) - RANK_SLACK)
        return self.sorted_scores[min(max(rank, 1), n) - 1] if n else 0.0

    def update(self, score: float) -> None:
        n, place = len(self.sorted_scores), bisect.bisect_left(self.sorted_scores, score)
        if n > math.floor(1 / self.miss_rate):
            share_above = (n - place) / n
            losses = pinball(self.miss_rate, share_above, self.miss_rates)
            # Less the least loss, so that the weights cannot all underflow at a tiny α.
            weights = self.weights * np.exp(-self.rate * (losses - losses.min()))
            self.weights = (1 - MIXING) * weights / weights.sum() + MIXING / len(weights)
            missed = self.miss_rates > share_above
            self.miss_rates = (self.miss_rates + STEP_SIZES * (self.miss_rate - missed)).clip(0, 1)
        self.sorted_scores.insert(place, score)
