"""The two signs of shift that need no labels, in figures and in words."""

from typing import NamedTuple

from eacp.conformal.few_labels.audit import TOLERATED_SHORTFALL

# By how much the estimate falls short of the target.
CLEAR_SHORTFALL, STRONG_SHORTFALL = TOLERATED_SHORTFALL, 0.2


class Shift(NamedTuple):
    """How far unlabelled outputs seem to have moved from calibration. Neither sign can show that sets hold."""

    estimated_coverage: float
    """That of plain split conformal prediction, which is the measure of the shift."""
    target: float
    is_unfamiliar: bool | None
    """Whether the outputs lie where calibration's did not, however confident they are. None if that cannot be told."""

    @property
    def has_signs(self) -> bool:
        return bool(self.is_unfamiliar) or self.target - self.estimated_coverage > CLEAR_SHORTFALL

    def __str__(self) -> str:
        estimate = f"splitcp would cover an estimated {self.estimated_coverage:.2f} here"
        shortfall = self.target - self.estimated_coverage
        strength = "strong" if shortfall > STRONG_SHORTFALL else "clear" if shortfall > CLEAR_SHORTFALL else None
        if self.is_unfamiliar:
            return (
                f"Shift: {f'{strength}, and ' if strength else ''}the outputs lie where calibration's did not. "
                f"Plain {estimate}, but on such outputs an estimate is not to be trusted."
            )
        if strength:
            return f"Shift: {strength}. Plain {estimate}."
        finding = "no sign of shift in the model's outputs"
        if self.is_unfamiliar is None:
            finding = (
                "no sign of shift in the model's confidence, but eacp cannot tell whether the outputs lie where "
                "calibration's did, as the rows are too few or the calibration was saved by an older eacp"
            )
        return f"There is {finding}. Plain {estimate}, but only labels can show that the sets hold."
