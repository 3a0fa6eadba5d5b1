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
from dataclasses import replace

import numpy as np

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.blocks import Block, Selector, Threshold
from eacp.conformal.certificate import Certificate
from eacp.conformal.classes import NO_CLASS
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
# Of the error that a confidence allows, the share that goes to bounding how many rows belong to a class.
COUNTING_SHARE = 0.1
MOST_RANGES = 48


def certify(
    calibration: CalibrationStats, outputs: Outputs, known: Known, settings: RuleSettings, *, for_later: bool = False
) -> Certificate:
    """The labelled rows must stand to the survey as the rows of the promise do: all inside it, or all outside."""
    others = np.setdiff1d(np.arange(outputs.n_rows), outputs.data_order()[known.rows])
    # Those that belong to a class are a random sample of all that do.
    none_rows, known = known.rows[known.labels == NO_CLASS], known.in_scope()
    order = np.random.default_rng(settings.seed).permutation(len(known.rows))
    places = outputs.data_order()[known.rows]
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
        none_rows,
    )
    if calibration.origin.none_labels or len(none_rows):
        certificate = replace(certificate, fewest_others=_fewest_others(certificate))
    if not _rank(len(order), calibration.alpha, certificate):
        asked = f"alpha = {calibration.alpha:g}" + (
            f" at a confidence of {settings.confidence:g}" if settings.confidence else ""
        )
        scope = " that belong to a class" * bool(len(none_rows))
        warn(
            f"{len(order):,} labels{scope} are too few for {asked}, so every set holds every class. "
            f"Label at least {_labels_for_rank(1, calibration.alpha, certificate):,} rows{scope}."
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
    elif certificate.fewest_others is not None:
        return _rank_for_any(count, alpha, certificate.fewest_others, others, 1 - certificate.confidence)
    else:
        ranks = np.arange(1, usual + 1)
        chances = hypergeom.cdf(ranks - 1, count + others, count, math.floor((alpha + ALPHA_SLACK) * others) + ranks)
    return int(np.count_nonzero(chances <= 1 - certificate.confidence))


def _fewest_others(certificate: Certificate) -> int:
    """With fewer other rows that belong to a class, so many labelled ones that do would have been unlikely."""
    if certificate.confidence is None or not (others := certificate.n_others):
        return 1
    from scipy.stats import hypergeom

    found, drawn = len(certificate.rows), len(certificate.rows) + len(certificate.none_rows)
    error = COUNTING_SHARE * (1 - certificate.confidence)

    def is_likely(count: int) -> bool:
        return not found or bool(hypergeom.sf(found - 1, drawn + others, found + count, drawn) > error)

    return max(1, bisect_left(range(others), True, key=is_likely))


def _rank_for_any(count: int, alpha: float, fewest: int, most: int, error: float) -> int:
    """The highest rank that serves any number of other rows from ``fewest`` to ``most``.

    The chance of falling short rises with the rows and falls with the misses allowed. So in a range of numbers, it is
    at most that for the last one's rows and the first one's misses.
    """
    from scipy.stats import hypergeom

    allowed = np.floor((alpha + ALPHA_SLACK) * np.arange(fewest, most + 1)).astype(np.int64)
    misses = np.unique(np.rint(np.geomspace(allowed[0] + 1, allowed[-1] + 1, MOST_RANGES)).astype(np.int64)) - 1
    last = fewest + np.append(np.searchsorted(allowed, misses[1:]), len(allowed)) - 1

    def is_too_high(rank: int) -> bool:
        chances = hypergeom.cdf(rank - 1, count + last, count, misses + rank)
        return bool(chances.max() > (1 - COUNTING_SHARE) * error)

    return bisect_left(range(1, conformal_rank(count, alpha) + 1), True, key=is_too_high)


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
