"""Split conformal prediction (Sadinle et al., 2019): {y : p(y|x) ≥ τ}."""

from eacp.conformal.arrays import Ints
from eacp.conformal.blocks import Threshold
from eacp.conformal.outputs import Outputs
from eacp.conformal.quantile import conformal_threshold
from eacp.conformal.rules.base import LabelledRule, Rule, RuleSettings
from eacp.conformal.stats import CalibrationStats


def keep_threshold(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> Threshold:
    return Threshold(calibration.threshold)


def recalibrate(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings, labels: Ints) -> Threshold:
    return Threshold(conformal_threshold(outputs.probability_of(labels), calibration.alpha))


SPLITCP = Rule("splitcp", "the calibrated threshold; guaranteed only without shift", keep_threshold)
ORACLE = LabelledRule("oracle", "splitcp calibrated on the test set itself", recalibrate, calibrated=False)
