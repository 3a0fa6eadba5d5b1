"""Robust Conformal (Cauchois et al., "Robust Validation", 2024): split conformal prediction at a raised level.

The sets cover under every score distribution within a chi-square radius of calibration's. Without a given radius,
the threshold is the one that covers the worst slab of the calibration features, along most random directions.
"""

import math

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.blocks import Threshold
from eacp.conformal.outputs import Features, Outputs, features_for
from eacp.conformal.quantile import conformal_threshold
from eacp.conformal.rules.base import Rule, RuleSettings
from eacp.conformal.stats import CalibrationStats

DIRECTIONS, DIRECTIONS_AT_ONCE = 1000, 50
# δ and α_v of the paper's ImageNet runs.
THINNEST_SLAB, DIRECTIONS_GIVEN_UP = 0.1, 0.1


def raise_level(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> Threshold:
    probabilities, target = calibration.scores.probability, 1 - calibration.alpha
    if (radius := settings.radius) is not None:
        level = (target + radius + math.sqrt(radius**2 + 2 * radius * target * (1 - target))) / (1 + 2 * radius)
        return Threshold(conformal_threshold(probabilities, max(1 - level, 0)), {"radius": radius})

    labelled = calibration.require_evidence("rc without a radius").outputs
    estimate = labelled.memoised(
        ("worst slabs", calibration.alpha, settings.seed),
        lambda: _estimate(probabilities, features_for("rc", labelled)[0], calibration.alpha, settings.seed),
    )
    threshold = min(estimate, calibration.threshold)
    level = max(target, np.count_nonzero(probabilities >= threshold) / (calibration.n + 1))
    return Threshold(threshold, {"radius": (level - target) ** 2 / (2 * level * (1 - level))})


def _estimate(probabilities: Floats, features: Features, alpha: float, seed: int) -> float:
    directions = np.random.default_rng(seed).standard_normal((DIRECTIONS, features.shape[1]), np.float32)
    rising = np.sort(probabilities)
    ranks = np.searchsorted(rising, probabilities, side="right") - 1
    highest = [
        highest_covering_ranks(ranks[np.argsort(some @ features.T, axis=1)], alpha)
        for some in np.split(directions, DIRECTIONS // DIRECTIONS_AT_ONCE)
    ]
    return float(rising[int(np.quantile(np.concatenate(highest), DIRECTIONS_GIVEN_UP, method="lower"))])


def highest_covering_ranks(ranks: Ints, alpha: float) -> Ints:
    """For each row of ranks, the highest r such that every long enough run has at most α of its ranks below r."""
    n = ranks.shape[1]
    run = math.ceil(THINNEST_SLAB * n - 1e-9)
    low, high = np.zeros(len(ranks), np.int64), np.full(len(ranks), min(n - 1, int(alpha * n) + 1))
    surplus = np.zeros((len(ranks), n + 1))
    while (low < high).any():
        middle = (low + high + 1) // 2
        np.cumsum(alpha - (ranks < middle[:, None]), axis=1, out=surplus[:, 1:])
        passes = (surplus[:, run:] >= np.maximum.accumulate(surplus[:, :-run], axis=1) - 1e-7).all(axis=1)
        low, high = np.where(passes, middle, low), np.where(passes, high, middle - 1)
    return low


RC = Rule(
    "rc",
    "splitcp at a raised level, for any shift within a radius",
    raise_level,
    uses_features=True,
    needs_calibration_outputs=True,
    unless_given="radius",
)
