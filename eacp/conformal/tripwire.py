"""Notice labels that have nothing to do with the outputs, or too much. Sets made with them still look plausible."""

import math

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.blocks import Block, RowSummary, pick
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.evidence import Evidence
from eacp.conformal.few_labels.known import Known
from eacp.errors import InputError, warn

# A sound model is often near chance on fewer.
FEWEST_ROWS_TO_WARN = 30
UNEXPLAINED = "Likely causes: another class order than the model's, labels counted from 1, wrong preprocessing"
# True labels agree with the model so well at most about this often.
FALSE_SUSPICION = 1e-4
# A close call has less than this share of the median margin, so that a model that is merely modest has none.
CLOSE_SHARE = 0.25
MOST_TIES = 16


def check_calibration_labels(evidence: Evidence) -> None:
    """Labels near chance only make large sets, and a weak model has them too. The other findings make wrong ones."""
    if len(evidence.labels) < FEWEST_ROWS_TO_WARN or not (finding := suspect_calibration(evidence)):
        return
    message = f"Check the calibration labels: {finding}. If they are right, pass allow_chance=True."
    # Labels of one class alone fit a usual mistake by luck.
    if UNEXPLAINED not in finding and np.ptp(evidence.labels):
        raise InputError(message)
    warn(message)


def warn_of_labels(predicted: Ints, labels: Ints, n_classes: int) -> None:
    """Of test rows, only where a usual mistake explains it. A shift can bring a model to chance, or off by a class."""
    if np.count_nonzero(labels != NO_CLASS) < FEWEST_ROWS_TO_WARN:
        return
    if (finding := suspect_labels(predicted, labels, n_classes)) and UNEXPLAINED not in finding:
        warn(f"Check the labels: {finding}.")


def suspect_calibration(evidence: Evidence) -> str | None:
    outputs, predicted, labels = evidence.outputs, evidence.glance.predicted, evidence.labels
    # Another tool may have broken a tie for the top in another way.
    if len(others := np.flatnonzero(predicted != labels)[:MOST_TIES]):
        values = np.concatenate([*outputs.take(others).read_chunks()])
        if (pick(values, labels[others]) < values.max(axis=1)).any():
            return suspect_labels(predicted, labels, outputs.n_classes)

    def margins_of(block: Block) -> Floats:
        second, first = np.partition(block.logits, -2, axis=1)[:, -2:].T
        return np.asarray(first - second)

    margins = np.concatenate([*outputs.map(margins_of)])
    close = margins[(margins > 0) & (margins < CLOSE_SHARE * np.median(margins))]
    if -np.logaddexp(0, -close).sum() > math.log(FALSE_SUSPICION):
        return None
    return (
        f"all {len(labels):,} labels are the model's top class, even in {len(close):,} close calls, so they seem to be "
        "its own predictions. Calibration needs the true classes, of rows that the model was not trained on"
    )


def refuse_predictions(accuracy: float, rows: RowSummary, known: Known) -> None:
    """For a few new rows' labels. The accuracy at calibration and the model's doubt must both make them too good."""
    labelled, labels, _ = known
    if (rows.predicted[labelled] != labels).any():
        return
    if max(accuracy ** len(labels), rows.confidence[labelled].prod()) < FALSE_SUSPICION:
        raise InputError(
            f"All {len(labels):,} labels are the model's top class, though it is often unsure, and was right "
            f"{accuracy:.0%} of the time at calibration. They seem to be its own predictions, which show nothing. "
            "Label the rows without looking at the model."
        )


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
