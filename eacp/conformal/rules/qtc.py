"""Quantile thresholded confidence (Yilmaz and Heckel, arXiv 2210.04166).

It asks how rare the test set's low confidence would have been at calibration, and calibrates at that level.
"""

from typing import TYPE_CHECKING

import numpy as np

from eacp.conformal.outputs import Outputs
from eacp.conformal.quantile import has_enough
from eacp.conformal.rules.base import Rule, Threshold
from eacp.conformal.rules.settings import RuleSettings

if TYPE_CHECKING:
    from eacp.conformal.calibration import Calibration


def shift_level(calibration: "Calibration", outputs: Outputs, settings: RuleSettings) -> Threshold:
    scores, n = calibration._scores, calibration.n
    if not has_enough(n, calibration.alpha):
        return Threshold(0.0)
    below = int(np.count_nonzero(scores.confidence < np.quantile(outputs.summary.confidence, calibration.alpha)))
    place = min(max(1, below * (n + 1) // n), n) - 1
    return Threshold(float(np.partition(scores.probability, place)[place]))


QTC = Rule(
    "qtc",
    "splitcp at the level that the test set's low confidence suggests",
    shift_level,
    compares_outputs=True,
    pools_rows=True,
)
