"""Logits or probabilities? Arrays, files, networks and requests all ask here."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Ints, Mask
from eacp.errors import InputError, list_some

# Probabilities that were stored in half precision, or rounded, do not sum to exactly 1.
SUM_TOLERANCE = 0.02
# Rounded to whole hundredths, each class can add half of one.
MOST_ROUNDING = 0.08
# A softmax in float32, or rounded to four places, comes this near. Logits hardly ever do.
EXACT_SUM = 2e-4
# Fewer rows of logits could all come roughly near by luck.
FEWEST_FOR_ROUGH_SUMS = 5


class Scale(NamedTuple):
    are_probabilities: bool
    reason: str
    needs_rescaling: bool = False

    def apply(self, values: NDArray[Any]) -> NDArray[Any]:
        """Logits as they are, and probabilities so that they sum to 1."""
        if not self.needs_rescaling:
            return values
        with np.errstate(invalid="ignore", divide="ignore"):
            scaled: NDArray[Any] = values / values.sum(axis=1, dtype=np.float64, keepdims=True)
        return scaled.astype(np.promote_types(values.dtype, np.float32), copy=False)


def _name_rows(rows: Ints) -> str:
    return list_some([f"row {row}" for row in rows], 3)


class Wording(NamedTuple):
    """How one door speaks of the outputs, of some of their rows, and of saying what they are."""

    subject: str = "The outputs"
    places: Callable[[Ints], str] = _name_rows
    as_logits: str = "pass probabilities=False"
    rescaled: str = "divide each row by its sum"


def sum_to(total: float, values: NDArray[Any], tolerance: float = SUM_TOLERANCE) -> Mask:
    """For each row, whether it is shares of that total."""
    with np.errstate(invalid="ignore", over="ignore"):
        gaps = np.abs(values.sum(axis=1, dtype=np.float64) / total - 1)
        fits = gaps <= tolerance
        if tolerance == SUM_TOLERANCE and not fits.all():
            near = np.flatnonzero(~fits & (gaps <= min(0.005 * values.shape[1], MOST_ROUNDING) + 1e-6))
            hundredths = values[near].astype(np.float64) * 100 / total
            fits[near] = (np.abs(hundredths - hundredths.round()) < 1e-4).all(axis=1)
        found: Mask = fits & (values.min(axis=1) >= 0)
    return found


def resemble_probabilities(values: NDArray[Any]) -> Mask:
    """For each row of a request, where one may fail alone. A rough sum counts only if most of the rows have one."""
    exactly, roughly = (sum_to(1, values, gap) | sum_to(100, values, gap) for gap in (EXACT_SUM, SUM_TOLERANCE))
    return roughly if 2 * roughly.sum() > np.isfinite(values.max(axis=1)).sum() else exactly


def find_scale(
    values: NDArray[Any],
    declared: bool | None = None,
    *,
    expected: bool | None = None,
    may_rescale: bool = False,
    wording: Wording = Wording(),  # noqa: B008
) -> Scale:
    """Rows that hold NaN say nothing either way, and are refused where they are read.

    Args:
        declared: Whether the user has said that they are probabilities, or that they are not.
        expected: The same by their name, or by the calibration. The values outweigh it.
        may_rescale: Whether declared probabilities may be logarithms, or have any sum, as those of one class against
            all the others do.
    """
    if declared is False:
        return Scale(False, "you say so")
    # The usual logits are told by their first rows alone.
    if not declared and (values[:FEWEST_FOR_ROUGH_SUMS] < 0).any(axis=1).all():
        return Scale(False, "some are negative")
    is_sound = ~np.isnan(values).any(axis=1)
    is_doubtful = expected is False and not declared and len(values) < FEWEST_FOR_ROUGH_SUMS
    fitting = {total: sum_to(total, values, EXACT_SUM if is_doubtful else SUM_TOLERANCE) for total in (1, 100)}
    for total, fits in fitting.items():
        if fits.any() and fits[is_sound].all():
            return Scale(
                True, f"every row sums to {total}" + ", as percentages do" * (total != 1), needs_rescaling=total != 1
            )
    if not is_sound.any():
        return Scale(bool(declared), "they hold NaN")

    if may_rescale and values.max() <= 0 and sum_to(1, np.exp(values)).all():
        return Scale(False, "they are logarithms of probabilities")
    is_positive = (values.min(axis=1) >= 0) & values.any(axis=1)
    if declared and may_rescale and is_positive[is_sound].all():
        return Scale(True, "you say so, and each row was scaled to sum to 1", needs_rescaling=True)
    total, fits = max(fitting.items(), key=lambda each: each[1].sum())
    if declared or (2 * fits.sum() >= is_sound.sum() and not is_doubtful):
        faulty = np.flatnonzero(is_sound & ~(is_positive if declared and may_rescale else fits))
        raise InputError(
            f"{wording.subject} {'should' if declared else 'seem to'} be probabilities, but are negative or do not sum "
            f"to {total} in {wording.places(faulty)}. Correct that, or {wording.rescaled}. If they are logits, "
            f"{wording.as_logits}."
        )
    if expected is False or (values < 0).any() or (expected is None and (values > 1).any()):
        return Scale(False, "some are negative" if (values < 0).any() else "the rows do not sum to 1")
    raise InputError(
        f"{wording.subject} are scores that do not sum to 1, as in {wording.places(np.flatnonzero(~fits)[:1])}. If a "
        "row can have several true classes, as with a multi-label model's sigmoids, sets are the wrong tool. If it has "
        f"one, {wording.rescaled}. If these are logits, {wording.as_logits}."
    )
