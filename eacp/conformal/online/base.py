"""What an online learner is, and the loss that they all descend."""

from typing import Any, Protocol

import numpy as np

from eacp.conformal.arrays import Floats


class Learner(Protocol):
    @property
    def threshold(self) -> float:
        """Its estimate of the quantile, from earlier scores alone. Every learner starts cold, at 0."""

    def update(self, score: float) -> None: ...


def follow(learner: Learner, scores: Floats) -> Floats:
    """The threshold that was reported before each score."""
    thresholds = np.empty(len(scores))
    for step, score in enumerate(scores.tolist()):
        thresholds[step] = learner.threshold
        learner.update(score)
    return thresholds


def pinball(level: float, score: float, threshold: Any) -> Any:
    return np.maximum(level * (score - threshold), (1 - level) * (threshold - score))


def pinball_slope(level: float, score: float, threshold: Any) -> Any:
    return (1 - level) * (score < threshold) - level * (score > threshold)
