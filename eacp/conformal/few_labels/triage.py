"""Accept or review: as many predictions as possible, with a limit on how many of them are wrong."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.blocks import Block
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.few_labels.certificate import Certificate, Survey, state_conditions
from eacp.conformal.few_labels.error_bounds import error_band, longest_safe_run, safe_cut
from eacp.conformal.few_labels.known import NO_ROWS, Known
from eacp.conformal.few_labels.mending import Kernel, mendings
from eacp.conformal.outputs import Outputs
from eacp.conformal.predicting import check_outputs, find_lapse, measure_shift, own_labels
from eacp.conformal.rules.certified import FEWEST_MENDING, MOST_MENDING, likeliest_mending, read_labelled
from eacp.conformal.stats import CalibrationStats
from eacp.conformal.ties import retie
from eacp.errors import InputError, warn

# Of the labels, those that only mend. The others test, and then mend for the rows after them.
MENDING_SHARE = 1 / 3
STRETCHES = 8
FEWEST_FOR_SIGNS = 20


@dataclass(frozen=True)
class Limit:
    max_error: float = 0.1
    confidence: float = 0.9

    def __post_init__(self) -> None:
        for name, example in (("max_error", 0.1), ("confidence", 0.9)):
            value = getattr(self, name)
            if not isinstance(value, float | np.floating) or not 0 < value < 1:
                raise InputError(f"{name} is {value!r}. Use a value between 0 and 1, such as {example}.")

    def promise(self, rows: str) -> str:
        return f"with a confidence of {self.confidence:g}, at most {100 * self.max_error:.4g}% of {rows} are wrong"


class Triage(NamedTuple):
    """In the outputs' order."""

    accepted: Mask
    predicted: Ints
    spent: Ints
    """The rows whose labels were known. They are accepted, with those labels."""
    basis: str
    is_guarantee: bool
    """Whether it rests on labels of the shifted data."""

    @property
    def accepted_share(self) -> float:
        others = np.delete(self.accepted, self.spent)
        return float(others.mean()) if len(others) else 1.0

    def take(self, rows: Ints) -> "Triage":
        spent = np.flatnonzero(np.isin(rows, self.spent))
        return self._replace(accepted=self.accepted[rows], predicted=self.predicted[rows], spent=spent)

    def describe(self) -> str:
        rows = f"{len(self.accepted) - len(self.spent):,} {'unlabelled ' if len(self.spent) else ''}rows"
        reviewed = np.count_nonzero(~self.accepted)
        return f"Of {rows}, {reviewed:,} need review ({1 - self.accepted_share:.0%}). {self.basis}"


class Guesses(NamedTuple):
    sureness: Floats
    predicted: Ints

    @staticmethod
    def of(probabilities: Floats) -> "Guesses":
        second, first = np.partition(probabilities, -2, axis=1)[:, -2:].T
        return Guesses(first - second, probabilities.argmax(axis=1))


def triage(
    calibration: CalibrationStats,
    outputs: Outputs,
    limit: Limit,
    known: Known | None = None,
    seed: int = 0,
    context: Outputs | None = None,
) -> Triage:
    """``context`` holds the rows in which to look for a shift, if not only these."""
    check_outputs(calibration, outputs)
    known = own_labels(calibration, outputs) if known is None else known
    if known is not None:
        return _by_known(calibration, outputs, limit, known, seed)
    context, scores, summary = context or outputs, calibration.scores, outputs.summary
    lapse = find_lapse(calibration, context)
    if calibration.certificate and not lapse:
        return _by_certificate(calibration, calibration.certificate, outputs, limit)
    if lapse or (context.n_rows >= FEWEST_FOR_SIGNS and measure_shift(calibration, context).has_signs):
        basis = f"{lapse or 'The outputs show shift.'} So nothing shows that the limit holds, and nothing is accepted."
        warn(f"{basis} Label about 150 random rows of these, and give them.")
        return Triage(np.zeros(outputs.n_rows, bool), summary.predicted, NO_ROWS, basis, is_guarantee=False)
    accepted, promise = _by_other_rows(calibration, scores.confidence, scores.rank > 1, summary.confidence, limit)
    basis = f"This rests on the calibration rows, and holds only if nothing has shifted: {promise}."
    return Triage(accepted, summary.predicted, NO_ROWS, basis, is_guarantee=False)


def _by_known(calibration: CalibrationStats, outputs: Outputs, limit: Limit, known: Known, seed: int) -> Triage:
    """Goes through the rows a stretch at a time, surest first. No label counts before its own row has been passed."""
    survey, logs = read_labelled(calibration, outputs, known.rows)
    places, skipped = outputs.data_order()[known.rows], outputs.data_order()[known.skipped]
    which = np.full(outputs.n_rows, -1)
    which[places] = np.arange(len(places))
    seen = np.random.default_rng(seed).permutation(len(places))[: _count_mending(len(places), outputs.n_classes)]
    left = np.setdiff1d(np.arange(outputs.n_rows), places[seen])
    length = math.ceil(len(left) / (STRETCHES if len(seen) else 1))

    predicted, order, can_stop = np.zeros(outputs.n_rows, np.int64), np.zeros(0, np.int64), np.zeros(0, bool)
    while len(left):
        seen = seen[known.labels[seen] != NO_CLASS]
        guess = _mended(calibration, survey, logs[seen], known.labels[seen])
        sureness, predicted[left] = _guess_all(outputs.take(left), guess)
        falling, is_last_of_tie = surest_first(sureness)
        end = min(length, len(left)) - 1
        end += int(is_last_of_tie[end:].argmax()) + 1
        stretch, left = left[falling[:end]], np.sort(left[falling[end:]])
        order, can_stop = np.append(order, stretch), np.append(can_stop, is_last_of_tie[:end])
        seen = np.append(seen, which[stretch][which[stretch] >= 0])[:MOST_MENDING]

    # A skipped row counts as an error, and goes to review.
    is_drawn, is_wrong = which >= 0, np.zeros(outputs.n_rows, bool)
    is_drawn[skipped], is_wrong[skipped], is_wrong[places] = True, True, predicted[places] != known.labels
    run = longest_safe_run(is_drawn[order], is_wrong[order], can_stop, limit.max_error, limit.confidence)
    accepted = np.isin(np.arange(outputs.n_rows), order[:run]) & ~is_drawn
    if not is_drawn.all() and not accepted.any():
        _warn_of_nothing(int(is_drawn[order].sum()), int((~is_drawn).sum()), limit)
    accepted[places], predicted[places] = True, known.labels
    conditions = state_conditions(len(places), for_later=False)
    basis = f"A guarantee: {limit.promise('the other accepted predictions')}, {conditions}."
    return Triage(accepted, predicted, places, basis, is_guarantee=True)


def _by_certificate(calibration: CalibrationStats, certificate: Certificate, outputs: Outputs, limit: Limit) -> Triage:
    logs, labels = certificate.log_probabilities, certificate.labels
    count = _count_mending(len(labels), outputs.n_classes)
    guess = _mended(calibration, certificate.survey, logs[:count], labels[:count])
    tested = guess(np.concatenate([logs[count:], certificate.skipped_log_probabilities]))
    is_wrong = tested.predicted != np.append(labels[count:], np.full(len(certificate.skipped), NO_CLASS))
    new = _guess_all(outputs, guess)
    accepted, promise = _by_other_rows(calibration, tested.sureness, is_wrong, new.sureness, limit)
    basis = f"A guarantee for later rows: {promise}, {state_conditions(len(labels), for_later=True)}."
    return Triage(accepted, new.predicted, NO_ROWS, basis, is_guarantee=True)


def _by_other_rows(
    calibration: CalibrationStats, labelled: Floats, is_wrong: Mask, new: Floats, limit: Limit
) -> tuple[Mask, str]:
    """By how sure labelled rows from the same distribution were. Of a few new rows, a share would say nothing."""
    labelled, new = retie(labelled, new)
    if calibration.origin.none_labels or len(new) * limit.max_error < 2:
        cut = safe_cut(labelled, is_wrong, limit.max_error, limit.confidence)
        if cut == math.inf:
            _warn_of_nothing(len(labelled), 1000, limit)
        rows = "the predictions accepted over many small calls like this"
        if calibration.origin.none_labels:
            # The labelled rows of no class were left out, so they say nothing of how many get through.
            rows = "the predictions accepted in the long run, counting only rows that belong to a class,"
        return new > cut, limit.promise(rows)

    order, can_stop = surest_first(np.concatenate([labelled, new]))
    is_wrong = np.concatenate([is_wrong, np.zeros(len(new), bool)])
    run = order[: longest_safe_run(order < len(labelled), is_wrong[order], can_stop, limit.max_error, limit.confidence)]
    accepted = np.zeros(len(new), bool)
    accepted[run[run >= len(labelled)] - len(labelled)] = True
    if not accepted.any():
        _warn_of_nothing(len(labelled), len(new), limit)
    return accepted, limit.promise("the accepted predictions")


def _count_mending(labels: int, n_classes: int) -> int:
    """Mending gains nothing with two classes, and little with more classes than labels."""
    count = min(math.floor(MENDING_SHARE * labels), MOST_MENDING // 2)
    return count if 2 < n_classes <= labels and count >= FEWEST_MENDING else 0


def _mended(calibration: CalibrationStats, survey: Survey, logs: Floats, labels: Ints) -> Callable[[Floats], Guesses]:
    kernel = Kernel(survey, logs)
    best = likeliest_mending(mendings(survey, calibration.profile.temperature, kernel.rows(logs), labels))
    return lambda log_probabilities: Guesses.of(best.mend(kernel.rows(log_probabilities)))


def _guess_all(outputs: Outputs, guess: Callable[[Floats], Guesses]) -> Guesses:
    def guess_block(block: Block) -> Guesses:
        return guess(block.log_probabilities)

    return Guesses(*map(np.concatenate, zip(*outputs.map(guess_block), strict=True)))


def surest_first(sureness: Floats) -> tuple[Ints, Mask]:
    """The order, and where a tie ends. Rows that are equally sure share one decision."""
    sureness = sureness.round(12)
    order = np.argsort(-sureness, kind="stable")
    return order, np.diff(sureness[order], append=-np.inf) != 0


def _warn_of_nothing(testing: int, others: int, limit: Limit) -> None:
    cause = (
        "too many of the surest labelled rows are wrong, or too few rows are sure"
        if len(error_band(testing, others, limit.max_error, limit.confidence))
        else "the labels are too few to show it, even if none were wrong"
    )
    warn(
        f"Nothing can be accepted at an error of {limit.max_error:g}, as {cause}. Label more rows, "
        "allow more errors, or lower the confidence."
    )
