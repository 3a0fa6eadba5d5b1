"""Entropy-scaled conformal prediction (Kasa et al., 2025, Eq. 3 and 4).

With u the β-quantile of the test entropies, the set is {y : p(y|x) · max(1, u^power) ≥ τ_D}.
"""

from functools import partial

import numpy as np

from eacp.conformal.arrays import Floats
from eacp.conformal.blocks import Threshold
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.base import Rule, RuleSettings
from eacp.conformal.stats import CalibrationStats


def ecp_rule(power: float) -> Rule:
    summary = f"the threshold divided by the test entropies' quantile to the power {power:g}"
    return Rule(f"ecp{power:g}", summary, partial(scale_threshold, power), pools_rows=True)


def scale_threshold(power: float, calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> Threshold:
    if calibration.threshold == 0:
        return Threshold(0.0)
    # Without the floor, u = 0 gives an infinite threshold and an empty set, as the formula does.
    with np.errstate(divide="ignore", over="ignore"):
        scale = entropy_quantiles(calibration, outputs, settings) ** power
        return Threshold(calibration.threshold / (np.maximum(scale, 1) if settings.floor else scale))


def entropy_quantiles(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> Floats:
    """The u that applies to each row."""
    entropy, level = outputs.summary.entropy, settings.level(calibration.alpha)
    if settings.quantile_over == "test_set":
        return np.full(outputs.n_rows, np.quantile(entropy, level))

    arrival = outputs.arrival_order()
    quantiles = np.empty(outputs.n_rows)
    tracked = calibration.profile.high_entropy
    for start in range(0, outputs.n_rows, settings.batch_size):
        rows = arrival[start : start + settings.batch_size]
        if settings.quantile_over == "batch":
            quantiles[rows] = np.quantile(entropy[rows], level)
        else:
            # One step down the pinball loss, whose minimum is the quantile.
            tracked += level * (entropy[rows] > tracked).mean() - (1 - level) * (entropy[rows] < tracked).mean()
            quantiles[rows] = max(tracked, 0)
    return quantiles
