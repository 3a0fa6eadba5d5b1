"""Sets with a guarantee under any shift, from the labels of a few test rows that were drawn at random.

It is full conformal prediction, so the labels are spent twice. For a new row and a class, the row joins the m labelled
ones with that class. The mending under which those m + 1 are likeliest, each left out of its own fit, scores them. The
class is in the set if at least ⌊α(m + 1)⌋ of the labelled rows score no higher. All m + 1 are treated alike, the choice
of mending included, and that alone gives the guarantee.

By class or by group, only the labelled rows of the same one are counted. They too are treated alike.

That is a promise about the mean over draws. One about this very draw needs scores that do not depend on the labels that
rank them, so there some of the labels mend, and the others rank. Very many labels are divided likewise, for speed.

A row that was drawn and got no label scores below all others, and a new row that would get none counts as a miss. That
treats all alike too, so it costs one rank for each, and holds however the person chose what to skip.
"""

import hashlib
from functools import partial

import numpy as np

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.blocks import Block, Selector, Threshold
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.few_labels.certificate import Certificate, Survey
from eacp.conformal.few_labels.known import Known
from eacp.conformal.few_labels.mending import JoinedScores, Kernel, Mending, mendings, take_survey
from eacp.conformal.few_labels.reference import Reference
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.base import Rule, RuleSettings, strata_for
from eacp.conformal.stats import CalibrationStats
from eacp.conformal.strata import Strata, Stratified
from eacp.errors import InputError, setting, warn

# A new row costs the square of the labels that mend.
MOST_SPENT_TWICE, MOST_MENDING = 600, 400
FEWEST_MENDING = 12
# A tie is inside. A temperature widens what float32 has made of one.
TIE_TOLERANCE = 1e-5
# Keeps one hopeless row from deciding between the mendings.
LEAST_LIKELIHOOD = 1e-6


def certify(
    calibration: CalibrationStats, outputs: Outputs, known: Known, settings: RuleSettings, *, for_later: bool = False
) -> Certificate:
    others = outputs.n_rows - len(known.rows) - len(known.skipped)
    survey, logs = read_labelled(calibration, outputs, np.append(known.rows, known.skipped), for_later=for_later)
    # Those that belong to a class are a random sample of all that do.
    has_class = known.labels != NO_CLASS
    order = np.flatnonzero(has_class)[np.random.default_rng(settings.seed).permutation(np.count_nonzero(has_class))]
    none_rows = known.rows[~has_class]
    certificate = Certificate(
        logs[order],
        known.labels[order],
        survey,
        settings.confidence,
        None if for_later else others,
        known.rows[order],
        digest_of(outputs),
        none_rows,
        known.skipped,
        logs[len(known.rows) :],
        Reference.of(outputs) if for_later else None,
        groups=None if outputs.groups is None else outputs.groups[outputs.data_order()[known.rows[order]]],
    )
    if calibration.origin.none_labels or len(none_rows):
        certificate = certificate.for_part(len(order))
    if not certificate.rank(len(order), calibration.alpha):
        asked = f"alpha = {calibration.alpha:g}" + (
            f" at a confidence of {settings.confidence:g}" if settings.confidence else ""
        )
        scope = " that belong to a class" * bool(len(none_rows))
        remedy = f"Label at least {certificate.labels_for_rank(1, calibration.alpha):,} rows{scope}."
        if len(known.skipped):
            asked, remedy = f"{asked} with {len(known.skipped):,} rows skipped", "Label those."
        warn(f"{len(order):,} labels{scope} are too few for {asked}, so every set holds every class. {remedy}")
    return certificate


def read_labelled(
    calibration: CalibrationStats, outputs: Outputs, rows: Ints, *, for_later: bool = False
) -> tuple[Survey, Floats]:
    """The survey, and the log-probabilities of the rows that were drawn, which are given in the data's order.

    Those rows must stand to the survey as the rows of the promise do: all inside it, or all outside.
    """
    places = outputs.data_order()[rows]
    logs = np.zeros((len(places), outputs.n_classes))
    if len(places):
        logs[np.argsort(places)] = np.concatenate(
            [each.log_probabilities for each in outputs.take(np.sort(places)).blocks()]
        )
    if for_later:
        others = np.setdiff1d(np.arange(outputs.n_rows), places)
        survey = take_survey(calibration, outputs.take(others) if len(others) else None)
    else:
        key = ("survey", calibration.profile.temperature, calibration.profile.class_shares.mean.tobytes())
        survey = outputs.memoised(key, lambda: take_survey(calibration, outputs))
    return survey, np.maximum(logs, survey.floor)


def digest_of(outputs: Outputs) -> str:
    """Of each row's top class too, as a tree is equally sure of every row."""
    tops = np.column_stack([outputs.summary.confidence.round(4), outputs.summary.predicted])
    return hashlib.sha256(tops[outputs.data_order()].tobytes()).hexdigest()[:16]


def select_certified(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> Selector:
    if (certificate := calibration.certificate) is None:
        raise InputError(
            f"certified needs the labels of a few of these rows, drawn at random. Give them with {setting('known')}."
        )
    alpha, count = calibration.alpha, len(certificate.labels)
    if not (rank := certificate.rank(count, alpha)):
        return Threshold(0.0)
    is_twice = certificate.confidence is None and count <= MOST_SPENT_TWICE
    spare = min((count - certificate.labels_for_rank(2, alpha)) // 2, MOST_MENDING)
    mending = count if is_twice else spare if spare >= FEWEST_MENDING else 0

    logs, labels = certificate.log_probabilities, certificate.labels
    kernel = Kernel(certificate.survey, logs[:mending])
    candidates = mendings(
        certificate.survey, calibration.profile.temperature, kernel.rows(logs[:mending]), labels[:mending]
    )
    ranking = slice(0 if is_twice else mending, None)
    groups = None if certificate.groups is None else certificate.groups[ranking]
    strata = strata_for(
        labels[ranking], groups, outputs, settings, lambda found: certificate.for_part(found).rank(found, alpha)
    )
    select: Selector
    if is_twice:
        select = partial(_full_conformal, candidates, kernel, strata or rank)
    else:
        best = likeliest_mending(candidates)
        scores = best.mend(kernel.rows(logs[mending:]))[np.arange(count - mending), labels[mending:]]
        least = strata.thresholds(scores) if strata else np.sort(scores)[certificate.rank(len(scores), alpha) - 1]

        def select(block: Block) -> Mask:
            new = _raised(best.mend(kernel.rows(block.log_probabilities)), best)
            return new >= (strata.spread(least, block) if strata else least)

    return Stratified(select, strata.division) if strata else select


def likeliest_mending(candidates: list[Mending]) -> Mending:
    return max(candidates, key=lambda each: _log(each.left_out()).sum() - each.handicap)


def _full_conformal(candidates: list[Mending], kernel: Kernel, ranking: Strata | int, block: Block) -> Mask:
    rows = kernel.rows(block.log_probabilities)
    chosen, highest = np.zeros(block.values.shape, bool), np.full(block.values.shape, -np.inf)
    for candidate in candidates:
        trial = candidate.try_out(rows)
        likelihood, trial = _likelihood(candidate, trial), trial._replace(new=_raised(trial.new, candidate))
        if isinstance(ranking, int):
            inside = _conforms(trial, candidate.labels, ranking)
        else:
            inside = _conforms_within(trial, candidate.labels, ranking, block)
        np.copyto(chosen, inside, where=likelihood > highest)
        np.maximum(highest, likelihood, out=highest)
    return chosen


def _likelihood(candidate: Mending, trial: JoinedScores) -> Floats:
    """For each row and class, the log-likelihood of all m + 1 rows."""
    likelihood, logs = _log(trial.new), _log(trial.if_other)
    likelihood += logs.sum(axis=1, keepdims=True) - candidate.handicap
    if trial.if_same is not trial.if_other:
        classes, which = np.unique(candidate.labels, return_inverse=True)
        likelihood[:, classes] += (_log(trial.if_same) - logs) @ np.eye(len(classes))[which]
    return likelihood


def _conforms(trial: JoinedScores, labels: Ints, rank: int) -> Mask:
    """For each row and class, whether so many of the labelled rows score no higher."""
    rising = np.sort(trial.if_other, axis=1)
    inside = trial.new >= rising[:, [rank - 1]]
    if trial.if_same is trial.if_other:
        return inside

    # A class that labelled rows have changes their scores.
    classes, which = np.unique(labels, return_inverse=True)
    rivals = trial.new[:, labels]
    gained = ((trial.if_same <= rivals) * 1.0 - (trial.if_other <= rivals)) @ np.eye(len(classes))[which]
    bounds = np.pad(rising, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    needed: Ints = np.clip(rank - gained, 0, rising.shape[1] + 1).astype(np.int64)
    inside[:, classes] = trial.new[:, classes] >= np.take_along_axis(bounds, needed, axis=1)
    return inside


def _conforms_within(trial: JoinedScores, labels: Ints, strata: Strata, block: Block) -> Mask:
    inside = np.ones(block.values.shape, bool)
    for labelled, rows, classes in strata.parts(block):
        if rank := strata.rank(int(labelled.sum())):
            rivals = (np.broadcast_to(each, (len(rows), len(labels)))[np.ix_(rows, labelled)] for each in trial[1:])
            part = JoinedScores(trial.new[np.ix_(rows, classes)], *rivals)
            inside[np.ix_(rows, classes)] = _conforms(part, np.cumsum(classes)[labels[labelled]] - 1, rank)
    return inside


def _raised(scores: Floats, candidate: Mending) -> Floats:
    return scores * (1 + TIE_TOLERANCE) + candidate.slack


def _log(scores: Floats) -> Floats:
    return np.log(scores + LEAST_LIKELIHOOD)


CERTIFIED = Rule(
    "certified",
    "a guarantee under any shift, from the labels of a few random test rows",
    select_certified,
    uses_known=True,
    by_class=True,
    by_group=True,
    estimate_is_circular=True,
)
