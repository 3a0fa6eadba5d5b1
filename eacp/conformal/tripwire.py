"""Notice labels that have nothing to do with the outputs. Sets calibrated on them still look plausible."""

import math

import numpy as np

from eacp.conformal.arrays import Ints
from eacp.conformal.classes import NO_CLASS
from eacp.errors import warn

# A sound model is often near chance on fewer.
FEWEST_ROWS_TO_WARN = 30
UNEXPLAINED = "Likely causes: another class order than the model's, labels counted from 1, wrong preprocessing"


def warn_of_labels(predicted: Ints, labels: Ints, n_classes: int, *, if_unexplained: bool = True) -> None:
    """Without ``if_unexplained``, only where a usual mistake explains it, as a shift can bring a model to chance."""
    finding = np.count_nonzero(labels != NO_CLASS) >= FEWEST_ROWS_TO_WARN and suspect_labels(
        predicted, labels, n_classes
    )
    if finding and if_unexplained:
        warn(f"Check the calibration labels: {finding}. If they are right, pass allow_chance=True.")
    elif finding and UNEXPLAINED not in finding:
        warn(f"Check the labels: {finding}.")


def suspect_labels(predicted: Ints, labels: Ints, n_classes: int) -> str | None:
    """What is wrong, if accuracy is near chance, or far below what a usual mistake would explain."""
    predicted, labels = predicted[labels != NO_CLASS], labels[labels != NO_CLASS]
    if not len(labels):
        return None
    chance = 1 / n_classes
    # Clear of luck on a small sample, yet within reach of a weak model with few classes.
    margin = min(max(0.03, 3 * math.sqrt(chance * (1 - chance) / len(labels))), (1 - chance) / 3)
    accuracy = float((predicted == labels).mean())

    as_text = np.array(sorted(range(n_classes), key=str))
    repairs = {
        "the labels seem to count from 1": labels - (labels.min() > 0),
        "the model seems to have an extra first class": labels + (labels.max() < n_classes - 1),
        "the labels seem to number folders sorted as text (0, 1, 10, 100, …)": as_text[labels],
        "the model seems to number folders sorted as text (0, 1, 10, 100, …)": np.argsort(as_text)[labels],
    }
    scores = {cause: float((predicted == repaired).mean()) for cause, repaired in repairs.items()}
    best = max(scores, key=scores.__getitem__)
    finding = f"accuracy is {accuracy:.1%}, and chance is {chance:.1%}"
    # Sorting as text leaves some classes in place, which can lift the accuracy above chance.
    if scores[best] > max(chance + 2 * margin, 3 * accuracy):
        return f"{finding}: {best}, as correcting that gives {scores[best]:.1%}"
    if accuracy > chance + margin:
        return None
    return f"{finding}. {UNEXPLAINED}"
