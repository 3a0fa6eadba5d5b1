"""Apply a rule to outputs: the one place where sets are made."""

import math
from typing import NamedTuple

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.balance import class_weights
from eacp.conformal.blocks import Block, Selector, Threshold
from eacp.conformal.estimate import mass_inside
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.base import AnyRule, Rule, RuleSettings
from eacp.conformal.rules.split import SPLITCP
from eacp.conformal.sets import PredictionSets
from eacp.conformal.stats import CalibrationStats
from eacp.errors import InputError

# By how much the estimate falls short of the target. The first is also where a monitor warns, unless told otherwise.
CLEAR_SHORTFALL, STRONG_SHORTFALL = 0.05, 0.2


def fit_rule(
    calibration: CalibrationStats, outputs: Outputs, rule: AnyRule, settings: RuleSettings, labels: Ints | None = None
) -> Selector:
    if outputs.n_classes != calibration.n_classes:
        raise InputError(
            f"These outputs have {outputs.n_classes:,} classes, but the calibration had "
            f"{calibration.n_classes:,}. Use the same model for both, with a row for each example."
        )
    if isinstance(rule, Rule):
        return rule.fit(calibration, outputs, settings)
    if labels is None:
        raise InputError(f"The rule '{rule.name}' needs the test labels. Pass labels=, or choose another rule.")
    return rule.fit(calibration, outputs, settings, labels)


def predict_sets(
    calibration: CalibrationStats, outputs: Outputs, rule: AnyRule, settings: RuleSettings, labels: Ints | None = None
) -> PredictionSets:
    select = fit_rule(calibration, outputs, rule, settings, labels)
    bits = np.empty((outputs.n_rows, math.ceil(outputs.n_classes / 8)), np.uint8)
    # A run of one easy class makes a model surer. That costs auto only larger sets, but here it is a false alarm.
    weights = None if rule.estimate_is_circular else class_weights(calibration, outputs, if_surer=False)

    def fill(block: Block) -> float:
        mask = outputs.restrict(select(block))
        bits[block.rows] = np.packbits(mask, axis=1)
        return 0 if rule.estimate_is_circular else mass_inside(block, mask, calibration.temperature, weights)

    estimate = float(np.clip(sum(outputs.map(fill)) / outputs.n_rows + calibration.coverage_offset, 0, 1))
    return PredictionSets(
        bits,
        outputs.n_classes,
        outputs.summary,
        entropy_quantile=float(np.quantile(outputs.summary.entropy, settings.level(calibration.alpha))),
        estimated_coverage=None if rule.estimate_is_circular else estimate,
        details=select.details if isinstance(select, Threshold) else {},
    )


def sweep(outputs: Outputs, selectors: list[Selector], labels: Ints | None) -> tuple[Floats, Floats]:
    """Each selector's coverage, which is NaN without labels, and mean size, in one reading of the outputs."""
    covered, sizes = np.full(len(selectors), np.nan if labels is None else 0.0), np.zeros(len(selectors))
    for block in outputs.blocks():
        for number, select in enumerate(selectors):
            mask = outputs.restrict(select(block))
            sizes[number] += np.count_nonzero(mask)
            if labels is not None:
                covered[number] += np.count_nonzero(mask[np.arange(len(mask)), labels[block.rows]])
    return covered / outputs.n_rows, sizes / outputs.n_rows


class Shift(NamedTuple):
    """How far unlabelled outputs seem to have moved from calibration."""

    splitcp: PredictionSets
    estimated_coverage: float
    """That of plain split conformal prediction, which is the measure of the shift."""
    target: float

    @property
    def strength(self) -> str:
        shortfall = self.target - self.estimated_coverage
        return (
            "strong" if shortfall > STRONG_SHORTFALL else "clear" if shortfall > CLEAR_SHORTFALL else "little or none"
        )


def measure_shift(calibration: CalibrationStats, outputs: Outputs) -> Shift:
    sets = predict_sets(calibration, outputs, SPLITCP, RuleSettings())
    return Shift(sets, sets.estimated_coverage or 0.0, 1 - calibration.alpha)
