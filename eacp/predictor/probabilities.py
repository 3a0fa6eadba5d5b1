"""Whether a model's outputs are read as probabilities, in the same way at calibration and after it."""

import math

from torch import Tensor

from eacp.conformal.calibration import Calibration
from eacp.errors import InputError, warn
from eacp.models.logits import are_probabilities


def read_as_probabilities(declared: bool | None, outputs: Tensor, calibration: Calibration | None) -> bool:
    if declared is not None or not are_probabilities(outputs):
        return bool(declared)
    if calibration is not None and _took_softmax_twice(calibration):
        warn(
            "The model's outputs look like probabilities, but the calibration read them as logits, which makes poor "
            "sets. Pass probabilities=True to Predictor, and calibrate again."
        )
        return False
    warn(
        "The model's outputs look like probabilities, and are read as such. To say so, pass probabilities=True to "
        "Predictor, or probabilities=False if they are logits."
    )
    return True


def check_reading(calibration: Calibration) -> None:
    """For a model that is declared to return probabilities."""
    if _took_softmax_twice(calibration):
        raise InputError("The calibration read this model's probabilities as logits. Calibrate again.")


def _took_softmax_twice(calibration: Calibration) -> bool:
    """The softmax of K probabilities lies between 1 / (e + K − 1) and e times that."""
    least, scores = 1 / (math.e + calibration.n_classes - 1), calibration._scores
    is_within = scores.probability.min() > 0.97 * least and scores.confidence.max() < 1.03 * math.e * least
    return bool(is_within) and not calibration._probabilities
