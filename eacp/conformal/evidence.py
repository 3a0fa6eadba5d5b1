"""The labelled rows that a calibration is made from, and what is worked out once for every α."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.blocks import LEAST_FOR_LOGS, ROUGH_ERROR, Block, RowSummary, pick
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.outputs import Outputs
from eacp.conformal.quantile import conformal_rank, conformal_threshold
from eacp.conformal.shift.estimate import fit_temperature
from eacp.conformal.shift.familiar import Familiar, familiar_of
from eacp.errors import InputError, warn


class Scores(NamedTuple):
    """For each row, where its true label stood. A saved calibration keeps these."""

    probability: Floats
    mass_above: Floats
    """The total probability of the classes that rank above it. Ties rank by index."""
    rank: Floats
    """From 1."""
    confidence: Floats
    """The top class's probability."""

    @property
    def accuracy(self) -> float:
        return float(np.mean(self.rank == 1))


class ClassShares(NamedTuple):
    """Of each class's probability, over the rows. A saved calibration keeps these too."""

    mean: Floats
    variance: Floats


class Glance(NamedTuple):
    """What one quick reading tells of each row."""

    predicted: Ints
    peak: Floats
    rough_log_probability: Floats
    """Of the true label."""


@dataclass(eq=False)
class Evidence:
    outputs: Outputs
    labels: Ints
    left_out: Floats = field(default_factory=lambda: np.zeros(0))
    """The top probability of each row that was given besides, and belongs to no class."""

    @staticmethod
    def of(outputs: Outputs, labels: Ints) -> "Evidence":
        """Without the rows that belong to no class."""
        rows = np.flatnonzero(labels != NO_CLASS)
        if not len(rows):
            raise InputError("Every calibration row has a none-label. Calibrate on rows that belong to the classes.")
        if len(rows) == len(labels):
            return Evidence(outputs, labels)
        return Evidence(outputs.take(rows), labels[rows], np.delete(outputs.summary.confidence, rows))

    def warn_of_rows(self) -> None:
        """Of all the rows that a user gave, and not again for each α or each part of them."""
        if self.outputs.are_probabilities and (self.glance.peak == 1).all():
            warn(
                "The model is certain of every row, as a single tree is, so neither auto nor an estimate can see a "
                "shift. Only labels can, as with certified. Without them, use a smoother model, such as a forest."
            )
        if count := len(self.left_out):
            warn(
                f"Left out {count:,} of the {count + len(self.labels):,} calibration rows, as they belong to no class."
            )

    def threshold(self, alpha: float) -> float:
        """τ_D, for which only the rows that float32 puts near it need float64."""
        rough, place = self.glance.rough_log_probability, conformal_rank(self.outputs.n_rows, alpha) - 1
        if place < 0 or (near := np.partition(rough, place)[place]) < math.log(LEAST_FOR_LOGS):
            return conformal_threshold(self.scores.probability, alpha)
        is_below = rough < near - 2 * ROUGH_ERROR
        close = np.flatnonzero(~is_below & (rough <= near + 2 * ROUGH_ERROR))
        exact = self.outputs.take(close).probability_of(self.labels[close])
        return float(np.sort(exact)[place - np.count_nonzero(is_below)])

    @cached_property
    def glance(self) -> Glance:
        def of(block: Block) -> Glance:
            rough = block.rough_log_probability_of(self.labels[block.rows])
            return Glance(block.values.argmax(axis=1), block.peaks[:, 0].astype(np.float64), rough)

        return Glance(*map(np.concatenate, zip(*self.outputs.map(of), strict=True)))

    @property
    def scores(self) -> Scores:
        return self._survey[0]

    @property
    def class_shares(self) -> ClassShares:
        return self._survey[1]

    @cached_property
    def _survey(self) -> tuple[Scores, ClassShares]:
        """In one reading, which gives the outputs their summary too."""
        summaries, columns, moments = [], [], np.zeros((2, self.outputs.n_classes))
        for summary, standing, sums in self.outputs.map(self._survey_block):
            summaries.append(summary)
            columns.append(standing)
            moments += sums
        self.outputs.summary = RowSummary.join(summaries)
        mean, square = moments / self.outputs.n_rows
        return Scores(*np.concatenate(columns, axis=1)), ClassShares(mean, np.maximum(square - mean**2, 0))

    def _survey_block(self, block: Block) -> tuple[RowSummary, Floats, Floats]:
        probabilities, labels, summary = block.probabilities, self.labels[block.rows], RowSummary.of(block)
        true = pick(probabilities, labels)
        earlier = np.arange(self.outputs.n_classes) < labels[:, None]
        above = (probabilities > true[:, None]) | ((probabilities == true[:, None]) & earlier)
        standing = [
            true,
            np.einsum("ij,ij->i", probabilities, above),
            1 + np.count_nonzero(above, axis=1),
            summary.confidence,
        ]
        sums = [probabilities.sum(axis=0), np.einsum("ij,ij->j", probabilities, probabilities)]
        return summary, np.array(standing), np.array(sums)

    @cached_property
    def temperature(self) -> float:
        return fit_temperature(self.outputs, self.labels)

    @cached_property
    def familiar(self) -> Familiar | None:
        return familiar_of(self.outputs)

    def take(self, rows: Ints) -> "Evidence":
        return Evidence(self.outputs.take(rows), self.labels[rows])

    def scaled(self, temperature: float) -> "Evidence":
        if temperature == 1:
            return self
        return self.outputs.memoised(
            ("at", temperature), lambda: Evidence(self.outputs.scaled(temperature), self.labels)
        )
