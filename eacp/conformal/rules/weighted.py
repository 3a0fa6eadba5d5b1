"""Weighted conformal prediction (Tibshirani et al., "Conformal Prediction Under Covariate Shift", 2019).

Each calibration row weighs its density ratio w, and the test row's own w stands at a probability of 0.
The threshold is the α-quantile of that distribution. Equal weights give split conformal prediction.
"""

from typing import TYPE_CHECKING

import numpy as np

from eacp.conformal.arrays import Floats
from eacp.conformal.density_ratio import density_ratios
from eacp.conformal.features import features_for
from eacp.conformal.outputs import Outputs
from eacp.conformal.quantile import ALPHA_SLACK, has_enough
from eacp.conformal.rules.base import Rule, Threshold
from eacp.conformal.rules.settings import RuleSettings

if TYPE_CHECKING:
    from eacp.conformal.calibration import Calibration


def weigh(calibration: "Calibration", outputs: Outputs, settings: RuleSettings) -> Threshold:
    labelled, test = (each.unscaled or each for each in (calibration._require_evidence("wcp").outputs, outputs))

    def estimate() -> tuple[Floats, Floats]:
        at_calibration, at_test = features_for("wcp", labelled, test)
        return density_ratios(at_calibration, at_test, settings.seed)

    weights, test_weights = test.memoised(("density ratios", labelled, settings.seed), estimate)
    thresholds = weighted_thresholds(calibration._scores.probability, weights, test_weights, calibration.alpha)
    return Threshold(
        thresholds if has_enough(calibration.n, calibration.alpha) else 0.0,
        {"effective_sample_size": float(weights.sum() ** 2 / (weights**2).sum())},
    )


def weighted_thresholds(probabilities: Floats, weights: Floats, test_weights: Floats, alpha: float) -> Floats:
    order = np.argsort(probabilities)
    weight_below = np.concatenate([[0], np.cumsum(weights[order])[:-1]])
    allowed = (alpha + ALPHA_SLACK) * (weights.sum() + test_weights) - test_weights
    candidates = np.concatenate([[0], probabilities[order]])
    thresholds: Floats = candidates[np.searchsorted(weight_below, allowed, side="right")]
    return thresholds


WCP = Rule(
    "wcp",
    "calibration rows weighted by their likeness to the test features",
    weigh,
    uses_features=True,
    needs_calibration_outputs=True,
    compares_outputs=True,
    pools_rows=True,
)
