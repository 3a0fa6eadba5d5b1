"""The recommended rule without labels: ``mass``, with the probability inside the sets counted under class weights."""

from functools import partial

from eacp.conformal.balance import FULL_DISTANCE, class_weights
from eacp.conformal.blocks import Threshold
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.base import Rule, RuleSettings
from eacp.conformal.rules.mass import threshold_holding
from eacp.conformal.stats import CalibrationStats


def keep_balanced_mass(
    full_distance: float, calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings
) -> Threshold:
    before, now = calibration.scores.confidence, outputs.summary.confidence
    weights = class_weights(calibration, outputs, full_distance)

    # An overconfident model left less than α outside its sets. That margin is given up as its doubt grows.
    outside, doubt_before, doubt_now = 1 - calibration.mass, max(1 - before.mean(), 0), 1 - now.mean()
    if doubt_now > doubt_before:
        outside += (1 - doubt_before / doubt_now) * max(0, calibration.alpha - outside)
    return Threshold(min(threshold_holding(1 - outside, outputs, weights), calibration.threshold))


AUTO = Rule(
    "auto",
    "recommended without labels: mass, allowing for confident errors",
    partial(keep_balanced_mass, FULL_DISTANCE),
    compares_outputs=True,
    pools_rows=True,
    estimate_is_circular=True,
    resolves_to="balanced-mass-1",
)
