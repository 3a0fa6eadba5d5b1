"""Quantile thresholded confidence (Yilmaz and Heckel, arXiv 2210.04166).

It asks how rare the test set's low confidence would have been at calibration, and calibrates at that level.
"""

import numpy as np

from eacp.conformal.blocks import Threshold
from eacp.conformal.outputs import Outputs
from eacp.conformal.quantile import has_enough
from eacp.conformal.rules.base import Rule, RuleSettings
from eacp.conformal.stats import CalibrationStats
from eacp.conformal.ties import retie


def shift_level(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> Threshold:
    scores, n = calibration.scores, calibration.n
    if not has_enough(n, calibration.alpha):
        return Threshold(0.0)
    before, now = retie(scores.confidence, outputs.summary.confidence)
    below = int(np.count_nonzero(before < np.quantile(now, calibration.alpha)))
    place = min(max(1, below * (n + 1) // n), n) - 1
    return Threshold(float(np.partition(scores.probability, place)[place]))


QTC = Rule(
    "qtc",
    "splitcp at the level that the test set's low confidence suggests",
    shift_level,
    compares_outputs=True,
    pools_rows=True,
)
