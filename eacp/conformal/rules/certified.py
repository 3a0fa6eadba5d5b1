"""Sets with a guarantee under any shift, from the labels of a few test rows that were drawn at random.

It is full conformal prediction, so the labels are spent twice. For a new row and a class, the row joins the m labelled
ones with that class. The mending under which those m + 1 are likeliest, each left out of its own fit, scores them. The
class is in the set if at least ⌊α(m + 1)⌋ of the labelled rows score no higher. All m + 1 are treated alike, the choice
of mending included, and that alone gives the guarantee.

That is a promise about the mean over draws. One about this very draw needs scores that do not depend on the labels that
rank them, so there some of the labels mend, and the others rank. Very many labels are divided likewise, for speed.
"""

import hashlib
import math
from bisect import bisect_left

import numpy as np

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.blocks import Block, Selector, Threshold
from eacp.conformal.certificate import Certificate
from eacp.conformal.known import Known
from eacp.conformal.mending import Kernel, Mending, Trial, mendings, take_survey
from eacp.conformal.outputs import Outputs
from eacp.conformal.quantile import ALPHA_SLACK, conformal_rank
from eacp.conformal.rules.base import Rule, RuleSettings
from eacp.conformal.stats import CalibrationStats
from eacp.errors import InputError, warn

# A new row costs the square of the labels that mend.
MOST_SPENT_TWICE, MOST_MENDING = 600, 400
FEWEST_MENDING = 12
# Equal scores that were reached by different sums count as tied, and a tie is inside.
TIE_TOLERANCE = 1e-9
# Keeps one hopeless row from deciding between the mendings.
LEAST_LIKELIHOOD = 1e-6


def certify(
    calibration: CalibrationStats, outputs: Outputs, known: Known, settings: RuleSettings, *, for_later: bool = False
) -> Certificate:
    """The labelled rows must stand to the survey as the rows of the promise do: all inside it, or all outside."""
    order = np.random.default_rng(settings.seed).permutation(len(known.rows))
    places = outputs.data_order()[known.rows]
    others = np.setdiff1d(np.arange(outputs.n_rows), places)
    logs = np.zeros((len(places), outputs.n_classes))
    if len(places):
        logs[np.argsort(places)] = np.concatenate(
            [each.log_probabilities for each in outputs.take(np.sort(places)).blocks()]
        )
    if for_later:
        survey = take_survey(calibration, outputs.take(others) if len(others) else None)
    else:
        key = ("survey", calibration.temperature, calibration.class_shares.mean.tobytes())
        survey = outputs.memoised(key, lambda: take_survey(calibration, outputs))
    certificate = Certificate(
        np.maximum(logs[order], survey.floor),
        known.labels[order],
        survey,
        settings.confidence,
        None if for_later else len(others),
        known.rows[order],
        digest_of(outputs),
    )
    if not _rank(len(order), calibration.alpha, certificate):
        asked = f"alpha = {calibration.alpha:g}" + (
            f" at a confidence of {settings.confidence:g}" if settings.confidence else ""
        )
        warn(
            f"{len(order):,} labels are too few for {asked}, so every set holds every class. "
            f"Label at least {_labels_for_rank(1, calibration.alpha, certificate):,} rows."
        )
    return certificate


def digest_of(outputs: Outputs) -> str:
    """Of each row's top class too, as a tree is equally sure of every row."""
    tops = np.column_stack([outputs.summary.confidence.round(4), outputs.summary.predicted])
    return hashlib.sha256(tops[outputs.data_order()].tobytes()).hexdigest()[:16]


def select_certified(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> Selector:
    if (certificate := calibration.certificate) is None:
        raise InputError(
            "certified needs the labels of a few of these rows, drawn at random. Pass them as known=, or with --known."
        )
    alpha, count = calibration.alpha, len(certificate.labels)
    if not (rank := _rank(count, alpha, certificate)):
        return Threshold(0.0)
    is_twice = certificate.confidence is None and count <= MOST_SPENT_TWICE
    spare = min((count - _labels_for_rank(2, alpha, certificate)) // 2, MOST_MENDING)
    mending = count if is_twice else spare if spare >= FEWEST_MENDING else 0

    logs, labels = certificate.log_probabilities, certificate.labels
    kernel = Kernel(certificate.survey, logs[:mending])
    candidates = mendings(certificate.survey, calibration.temperature, kernel.rows(logs[:mending]), labels[:mending])
    if is_twice:
        return lambda block: _full_conformal(candidates, kernel, block, rank)

    best = max(candidates, key=lambda each: _log(each.left_out()).sum() - each.handicap)
    scores = best.mend(kernel.rows(logs[mending:]))[np.arange(count - mending), labels[mending:]]
    least = np.sort(scores)[_rank(len(scores), alpha, certificate) - 1]
    return lambda block: _raised(best.mend(kernel.rows(block.log_probabilities)), best) >= least


def _full_conformal(candidates: list[Mending], kernel: Kernel, block: Block, rank: int) -> Mask:
    rows = kernel.rows(block.log_probabilities)
    chosen, highest = np.zeros(block.logits.shape, bool), np.full(block.logits.shape, -np.inf)
    for candidate in candidates:
        inside, likelihood = _judge(candidate, candidate.try_out(rows), rank)
        np.copyto(chosen, inside, where=likelihood > highest)
        np.maximum(highest, likelihood, out=highest)
    return chosen


def _judge(candidate: Mending, trial: Trial, rank: int) -> tuple[Mask, Floats]:
    """For each row and class: whether it conforms, and the log-likelihood of all m + 1 rows."""
    new, rising, logs = _raised(trial.new, candidate), np.sort(trial.if_other, axis=1), _log(trial.if_other)
    inside = new >= rising[:, [rank - 1]]
    likelihood = _log(trial.new)
    likelihood += logs.sum(axis=1, keepdims=True) - candidate.handicap
    if trial.if_same is trial.if_other:
        return inside, likelihood

    # A class that labelled rows have changes their scores.
    classes, which = np.unique(candidate.labels, return_inverse=True)
    members, rivals = np.eye(len(classes))[which], new[:, candidate.labels]
    gained = ((trial.if_same <= rivals) * 1.0 - (trial.if_other <= rivals)) @ members
    bounds = np.pad(rising, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    needed: Ints = np.clip(rank - gained, 0, rising.shape[1] + 1).astype(np.int64)
    inside[:, classes] = new[:, classes] >= np.take_along_axis(bounds, needed, axis=1)
    likelihood[:, classes] += (_log(trial.if_same) - logs) @ members
    return inside, likelihood


def _raised(scores: Floats, candidate: Mending) -> Floats:
    return scores * (1 + TIE_TOLERANCE) + candidate.slack


def _log(scores: Floats) -> Floats:
    return np.log(scores + LEAST_LIKELIHOOD)


def _rank(count: int, alpha: float, certificate: Certificate) -> int:
    """How many of so many labelled rows must score no higher than a class. 0 admits every class."""
    usual = conformal_rank(count, alpha)
    if certificate.confidence is None or certificate.n_others == 0:
        return usual
    from scipy.stats import binom, hypergeom

    # Coverage falls short just if fewer labelled rows than the rank lie among the lowest scores of all.
    if (others := certificate.n_others) is None:
        chances = binom.cdf(np.arange(usual), count, alpha)
    else:
        ranks = np.arange(1, usual + 1)
        chances = hypergeom.cdf(ranks - 1, count + others, count, math.floor((alpha + ALPHA_SLACK) * others) + ranks)
    return int(np.count_nonzero(chances <= 1 - certificate.confidence))


def _labels_for_rank(rank: int, alpha: float, certificate: Certificate) -> int:
    most = 1
    while _rank(most, alpha, certificate) < rank:
        most *= 2
    return bisect_left(range(most), rank, key=lambda count: _rank(count, alpha, certificate))


CERTIFIED = Rule(
    "certified",
    "a guarantee under any shift, from the labels of a few random test rows",
    select_certified,
    uses_known=True,
    estimate_is_circular=True,
)
