"""The recommended rule without labels: ``mass``, with the probability inside the sets counted under class weights."""

from functools import partial

import numpy as np

from eacp.conformal.arrays import Floats
from eacp.conformal.blocks import ClassThresholds, Selector, Threshold, pick
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.base import Rule, RuleSettings
from eacp.conformal.rules.mass import ROUNDING, threshold_holding
from eacp.conformal.shift.balance import BALANCING_ENTRIES, FULL_DISTANCE, class_weights
from eacp.conformal.stats import CalibrationStats


def keep_balanced_mass(
    full_distance: float, calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings
) -> Selector:
    before, now = calibration.scores.confidence, outputs.summary.confidence
    weights = class_weights(calibration.profile, outputs, full_distance)

    # An overconfident model left less than α outside its sets. That margin is given up as its doubt grows.
    outside, doubt_before, doubt_now = 1 - calibration.profile.mass, max(1 - before.mean(), 0), 1 - now.mean()
    if doubt_now > doubt_before:
        outside += (1 - doubt_before / doubt_now) * max(0, calibration.alpha - outside)
    threshold = min(threshold_holding(1 - outside, outputs, weights), calibration.threshold)
    return _lowered_by_class(threshold, outputs, weights) if settings.by_class else Threshold(threshold)


def _lowered_by_class(threshold: float, outputs: Outputs, weights: Floats | None) -> ClassThresholds:
    """Until the sets hold as large a share of each class's probability as they held of all."""
    probabilities = np.concatenate([block.probabilities for block in outputs.spread(BALANCING_ENTRIES).blocks()])
    masses = probabilities * (1 if weights is None else weights)
    masses /= masses.sum(axis=1, keepdims=True)
    level = masses[probabilities >= threshold].sum() / len(masses) - ROUNDING
    falling = np.argsort(-probabilities, axis=0)
    held = np.take_along_axis(masses, falling, axis=0).cumsum(axis=0)
    last = pick(falling.T, np.count_nonzero(held < level * held[-1], axis=0))
    # A class that the model never gives any probability would otherwise be in every set.
    return ClassThresholds(np.where(held[-1] > 0, np.minimum(pick(probabilities.T, last), threshold), threshold))


AUTO = Rule(
    "auto",
    "recommended without labels: mass, allowing for confident errors",
    partial(keep_balanced_mass, FULL_DISTANCE),
    compares_outputs=True,
    pools_rows=True,
    by_class=True,
    estimate_is_circular=True,
    resolves_to="balanced-mass-1",
)
