"""How far unlabelled outputs seem to have moved from calibration."""

from typing import NamedTuple

from eacp.conformal.calibration import Calibration, predict_sets
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.settings import RuleSettings
from eacp.conformal.rules.split import SPLITCP
from eacp.conformal.sets import PredictionSets

# By how much the estimate falls short of the target. The first is also where a monitor warns, unless told otherwise.
CLEAR_SHORTFALL, STRONG_SHORTFALL = 0.05, 0.2


class Shift(NamedTuple):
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


def measure_shift(calibration: Calibration, outputs: Outputs) -> Shift:
    sets = predict_sets(calibration, outputs, SPLITCP, RuleSettings())
    return Shift(sets, sets.estimated_coverage or 0.0, 1 - calibration.alpha)
