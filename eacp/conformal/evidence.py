"""The labelled rows that a calibration is made from, and what is worked out once for every α."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.estimate import fit_temperature
from eacp.conformal.outputs import Outputs, pick


class Scores(NamedTuple):
    """For each row, where its true label stood. A saved calibration keeps these."""

    probability: Floats
    mass_above: Floats
    """The total probability of the classes that rank above it. Ties rank by index."""
    rank: Floats
    """From 1."""
    confidence: Floats
    """The top class's probability."""


class ClassShares(NamedTuple):
    """Of each class's probability, over the rows. A saved calibration keeps these too."""

    mean: Floats
    variance: Floats


@dataclass(eq=False)
class Evidence:
    outputs: Outputs
    labels: Ints

    @cached_property
    def scores(self) -> Scores:
        scores = Scores(*np.empty((len(Scores._fields), self.outputs.n_rows)))
        classes = np.arange(self.outputs.n_classes)
        for rows, probabilities, _ in self.outputs.blocks():
            labels = self.labels[rows]
            true = scores.probability[rows] = pick(probabilities, labels)
            above = (probabilities > true[:, None]) | ((probabilities == true[:, None]) & (classes < labels[:, None]))
            scores.mass_above[rows] = probabilities.sum(axis=1, where=above)
            scores.rank[rows] = 1 + np.count_nonzero(above, axis=1)
            scores.confidence[rows] = probabilities.max(axis=1)
        return scores

    @cached_property
    def class_shares(self) -> ClassShares:
        moments = np.zeros((2, self.outputs.n_classes))
        for _, probabilities, _ in self.outputs.blocks():
            moments += probabilities.sum(axis=0), np.einsum("ij,ij->j", probabilities, probabilities)
        mean, square = moments / self.outputs.n_rows
        return ClassShares(mean, np.maximum(square - mean**2, 0))

    @cached_property
    def temperature(self) -> float:
        return fit_temperature(self.outputs, self.labels)

    def take(self, rows: Ints) -> "Evidence":
        return Evidence(self.outputs.take(rows), self.labels[rows])

    def scaled(self, temperature: float) -> "Evidence":
        if temperature == 1:
            return self
        return self.outputs.memoised(
            ("at", temperature), lambda: Evidence(self.outputs.scaled(temperature), self.labels)
        )
