"""Split conformal prediction (Sadinle et al., 2019): {y : p(y|x) ≥ τ}, with one τ, or one for each class or group."""

from functools import partial

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.blocks import ClassThresholds, Selector, Threshold
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.outputs import Outputs
from eacp.conformal.quantile import conformal_rank, conformal_threshold
from eacp.conformal.rules.base import LabelledRule, Rule, RuleSettings, strata_for
from eacp.conformal.stats import CalibrationStats
from eacp.conformal.strata import Strata, Stratified


def keep_threshold(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> Selector:
    rank = partial(conformal_rank, alpha=calibration.alpha)
    strata = strata_for(calibration.labels, calibration.groups, outputs, settings, rank)
    return _within(strata, calibration.scores.probability) if strata else Threshold(calibration.threshold)


def recalibrate(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings, labels: Ints) -> Selector:
    scores, has_class = outputs.probability_of(labels), labels != NO_CLASS
    groups = None if outputs.groups is None else outputs.groups[has_class]
    strata = strata_for(labels[has_class], groups, outputs, settings, partial(conformal_rank, alpha=calibration.alpha))
    return _within(strata, scores) if strata else Threshold(conformal_threshold(scores, calibration.alpha))


def _within(strata: Strata, scores: Floats) -> Stratified:
    values = strata.thresholds(scores)
    return Stratified(ClassThresholds(values) if strata.division.by_class else Threshold(values), strata.division)


SPLITCP = Rule(
    "splitcp", "the calibrated threshold; guaranteed only without shift", keep_threshold, by_class=True, by_group=True
)
ORACLE = LabelledRule(
    "oracle", "splitcp calibrated on the test set itself", recalibrate, calibrated=False, by_class=True, by_group=True
)
