"""Ways to mend shifted probabilities: without labels, or with a few. The rule certified chooses among them.

Each can say what a labelled row would score, left out of its own fit, if one more row joined with any given class. That
is what full conformal prediction needs, and in closed form, so nothing is fitted again.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.few_labels.certificate import Survey
from eacp.conformal.outputs import Outputs
from eacp.conformal.shift.balance import TINY, balancing_weights
from eacp.conformal.stats import CalibrationStats

SURVEY_ENTRIES, WIDTH_ROWS = 2**21, 512
LOWEST_FLOOR = -700.0
# A calibration without errors asks for the coldest temperature, which no shifted data deserves.
COLDEST_TRUSTED = 0.4
FOLLOWING_STEPS, ROWS_OF_PRIOR = 5, 0.3
KERNEL_WIDTH, RIDGE = 0.15, 0.15
# The fit is noise for unlikely classes. This share of the model's own probability keeps them in order.
OWN_SHARE = 0.05


class JoinedScores(NamedTuple):
    """For each new row. A labelled row's score depends on the new row's class only in whether the two agree."""

    new: Floats
    """The new row's score for each class."""
    if_other: Floats
    """The labelled rows' scores, if the new row has another class than theirs."""
    if_same: Floats


class KernelRows(NamedTuple):
    log_probabilities: Floats
    likeness: Floats
    """To each labelled row, by the kernel."""


@dataclass(frozen=True)
class Reweighting:
    """Class weights and a temperature."""

    log_weights: Floats | float
    temperature: float

    def __call__(self, log_probabilities: Floats) -> Floats:
        scaled = (log_probabilities + self.log_weights) / self.temperature
        scaled -= scaled.max(axis=1, keepdims=True)
        probabilities = np.exp(np.maximum(scaled, LOWEST_FLOOR, out=scaled), out=scaled)
        probabilities /= probabilities.sum(axis=1, keepdims=True)
        return probabilities


class Mending:
    """The reweighted probabilities as they are.

    Args:
        handicap: The log-likelihood by which it must beat the model's own probabilities, to be chosen.
    """

    slack = 0.0
    """The rounding error of a score, beyond that in proportion to it."""

    def __init__(self, start: Reweighting, handicap: float, labelled: KernelRows, labels: Ints) -> None:
        self.start, self.handicap, self.labels = start, handicap, labels
        self.own = start(labelled.log_probabilities)[np.arange(len(labels)), labels]

    def left_out(self) -> Floats:
        """Each labelled row's score, from the others."""
        return self.own

    def mend(self, rows: KernelRows) -> Floats:
        return self.start(rows.log_probabilities)

    def try_out(self, rows: KernelRows) -> JoinedScores:
        own = self.own[None]
        return JoinedScores(self.mend(rows), own, own)


class Correction(Mending):
    """Adds a kernel ridge fit of the residuals, one-hot label less probability: a shift's mistakes are systematic."""

    slack = 1e-10

    def __init__(self, start: Reweighting, handicap: float, labelled: KernelRows, labels: Ints) -> None:
        super().__init__(start, handicap, labelled, labels)
        residuals, places = -start(labelled.log_probabilities), np.arange(len(labels))
        residuals[places, labels] += 1
        self.inverse = np.linalg.inv(labelled.likeness + RIDGE * np.eye(len(labels)))
        self.weights = self.inverse @ residuals
        self.own_weights = self.weights[places, labels]

    def left_out(self) -> Floats:
        return _score(1 - self.own_weights / np.diag(self.inverse), self.own)

    def mend(self, rows: KernelRows) -> Floats:
        before = self.start(rows.log_probabilities)
        return _score(before + rows.likeness @ self.weights, before)

    def try_out(self, rows: KernelRows) -> JoinedScores:
        """One more row is a rank-one update of the inverse, and so of the weights."""
        before = self.start(rows.log_probabilities)
        fitted, pull = before + rows.likeness @ self.weights, rows.likeness @ self.inverse
        step = pull / (1 + RIDGE - np.einsum("ij,ij->i", pull, rows.likeness))[:, None]
        diagonal, weights = np.diag(self.inverse) + pull * step, self.own_weights + step * fitted[:, self.labels]
        if_other, if_same = (_score(1 - each / diagonal, self.own) for each in (weights, weights - step))
        return JoinedScores(_score(fitted, before), if_other, if_same)


class Kernel:
    """The mean of two Gaussian kernels on log-probabilities: of their positions, and of their directions."""

    def __init__(self, survey: Survey, labelled: Floats) -> None:
        self.survey, self.positions = survey, _positions(labelled, survey.floor) - survey.centre

    def rows(self, log_probabilities: Floats) -> KernelRows:
        floored = np.maximum(log_probabilities, self.survey.floor)
        distances = _distances(_positions(floored, self.survey.floor) - self.survey.centre, self.positions)
        kernels = (
            np.exp(-each / (KERNEL_WIDTH * width)) for each, width in zip(distances, self.survey.widths, strict=True)
        )
        return KernelRows(floored, sum(kernels, start=np.zeros(1)) / 2)


def mendings(survey: Survey, temperature: float, labelled: KernelRows, labels: Ints) -> list[Mending]:
    """Each is warmer than calibration asks, as shifted models are too sure.

    No two handicaps are equal, so that rounding never decides between two that are alike.
    """
    usual = max(temperature, COLDEST_TRUSTED)
    gentle = usual * 1.15
    return [
        Mending(Reweighting(0.0, gentle), 0.0, labelled, labels),
        Mending(Reweighting(survey.balanced, gentle), 3.0, labelled, labels),
        Mending(Reweighting(survey.followed, gentle), 3.1, labelled, labels),
        Correction(Reweighting(survey.balanced, usual * 1.3), 4.0, labelled, labels),
        Correction(Reweighting(survey.followed, usual * 2), 4.1, labelled, labels),
    ]


def take_survey(calibration: CalibrationStats, outputs: Outputs | None) -> Survey:
    if outputs is None:
        zeros = np.zeros(calibration.n_classes)
        return Survey(zeros, zeros, LOWEST_FLOOR, zeros, (float(calibration.n_classes), 1.0))
    sample = outputs.spread(SURVEY_ENTRIES)
    logs = np.concatenate([block.log_probabilities for block in sample.blocks()])
    floor = max(float(logs[logs > LOWEST_FLOOR].min()) - math.log(2), LOWEST_FLOOR)
    positions = _positions(logs, floor)
    centre = positions.mean(axis=0)
    few = positions[np.argsort(sample.summary.entropy)[:: math.ceil(len(positions) / WIDTH_ROWS)]] - centre
    position_width, direction_width = (max(float(np.median(each)), 1e-3) for each in _distances(few, few))

    usual = max(calibration.profile.temperature, COLDEST_TRUSTED)
    followed = _following_weights(Reweighting(0.0, usual)(logs), calibration.profile.class_shares.mean)
    balanced = np.log(balancing_weights(calibration.profile, sample))
    return Survey(balanced, usual * np.log(followed), floor, centre, (position_width, direction_width))


def _following_weights(probabilities: Floats, shares: Floats) -> Floats:
    """A few steps of expectation maximisation (Saerens et al., 2002), drawn towards the old shares."""
    shares, weights = shares + 1e-9, np.ones(len(shares))
    for _ in range(FOLLOWING_STEPS):
        counts = weights * ((1 / (probabilities @ weights + TINY)) @ probabilities)
        weights = counts / shares + ROWS_OF_PRIOR * len(shares)
        weights /= weights.mean()
    return weights


def _positions(log_probabilities: Floats, floor: float) -> Floats:
    floored: Floats = np.maximum(log_probabilities, floor)
    floored -= floored.mean(axis=1, keepdims=True)
    return floored


def _distances(first: Floats, second: Floats) -> tuple[Floats, Floats]:
    """Squared: between the rows, and between their directions. A row at the centre has none, and stays there."""
    products = first @ second.T
    ours, theirs = np.einsum("ij,ij->i", first, first)[:, None], np.einsum("ij,ij->i", second, second)
    lengths = ours + 1e-3, theirs + 1e-3
    directions = ours / lengths[0] + theirs / lengths[1] - 2 * products / np.sqrt(lengths[0] * lengths[1])
    return np.maximum(ours + theirs - 2 * products, 0), np.maximum(directions, 0)


def _score(fitted: Floats, own: Floats) -> Floats:
    score: Floats = (1 - OWN_SHARE) * np.clip(fitted, 0, 1) + OWN_SHARE * own
    return score
