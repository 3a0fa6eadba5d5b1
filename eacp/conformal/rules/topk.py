"""The k likeliest classes, for a calibrated k (Angelopoulos et al., 2021). A class's score is its rank."""

import numpy as np

from eacp.conformal.blocks import Selector
from eacp.conformal.outputs import Outputs
from eacp.conformal.quantile import conformal_threshold
from eacp.conformal.rules.base import Rule, RuleSettings
from eacp.conformal.rules.ranking import likeliest
from eacp.conformal.stats import CalibrationStats


def calibrate_size(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> Selector:
    size = -conformal_threshold(-calibration.scores.rank, calibration.alpha, if_too_few=-calibration.n_classes)
    return lambda block: likeliest(block, np.full(len(block.values), int(size)))


TOPK = Rule("topk", "the same calibrated number of top classes in every set", calibrate_size)
