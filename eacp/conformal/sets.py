"""Prediction sets and the figures that describe them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eacp.conformal import metrics
from eacp.conformal.arrays import Ints, Mask
from eacp.conformal.blocks import RowSummary
from eacp.conformal.classes import Name
from eacp.conformal.frames import are_indices, check_labels
from eacp.conformal.outputs import Outputs
from eacp.conformal.tripwire import warn_of_labels

_ONES_IN_BYTE = np.array([byte.bit_count() for byte in range(256)], np.uint8)
# NumPy has its own from 2.0.
_count_ones = getattr(np, "bitwise_count", _ONES_IN_BYTE.__getitem__)


class PredictionSets:
    """A set of classes for each test row, as ``predict`` returns them.

    Wherever labels are asked for, they may be class indices or, if the calibration has them, class names.

    Attributes:
        sizes: The number of classes in each set.
        entropy_quantile: u, the β-quantile of the rows' entropies, in nats.
        estimated_coverage: An estimate made without labels. It is no guarantee. None for ``mass`` and ``auto``, which
            choose their sets by the same quantity.
        details: What the rule found: ``effective_sample_size`` for ``wcp``, ``radius`` for ``rc``.
    """

    def __init__(
        self,
        bits: NDArray[np.uint8],
        n_classes: int,
        rows: RowSummary,
        entropy_quantile: float,
        estimated_coverage: float | None,
        details: dict[str, float],
    ) -> None:
        self._bits = bits
        self._n_classes = n_classes
        self._rows = rows
        self._names: list[Name] | None = None
        self._doubts_labels = False
        self.sizes: Ints = _count_ones(bits).sum(axis=1, dtype=np.int64)
        self.entropy_quantile = entropy_quantile
        self.estimated_coverage = estimated_coverage
        self.details = details

    def __len__(self) -> int:
        return len(self._bits)

    def __getitem__(self, row: int) -> list[int]:
        """The indices of the classes in one row's set."""
        return np.flatnonzero(np.unpackbits(self._bits[row.__index__()])).tolist()

    def __repr__(self) -> str:
        return f"PredictionSets(rows={len(self)}, classes={self._n_classes}, mean_size={self.mean_size:.2f})"

    def names(self, row: int) -> list[Name]:
        """The names of the classes in one row's set; their indices, if they have no names."""
        return list(map(self._name, self[row]))

    @cached_property
    def mask(self) -> Mask:
        """Shape (rows, classes): whether each class is in each set. The columns are in the calibration's order."""
        return np.unpackbits(self._bits, axis=1, count=self._n_classes).view(np.bool_)

    @property
    def mean_size(self) -> float:
        return float(self.sizes.mean())

    @property
    def median_size(self) -> float:
        return float(np.median(self.sizes))

    @property
    def empty_share(self) -> float:
        return float((self.sizes == 0).mean())

    def coverage(self, labels: Any) -> float:
        """The share of sets that hold the true label."""
        return float(self._covered(labels).mean())

    def coverage_interval(self, labels: Any) -> tuple[float, float]:
        """Wilson's 95% interval for the coverage, with the calibration held fixed."""
        return metrics.wilson_interval(int(self._covered(labels).sum()), len(self))

    def coverage_by_class(self, labels: Any) -> dict[Any, float]:
        """Coverage for each class that occurs among the labels: by its name if they are names, else by its index."""
        indices = self._check(labels)
        coverages = metrics.coverage_by_group(self._holds(indices), indices)
        if self._names is None or are_indices(labels, indices):
            return coverages
        return {self._name(index): coverage for index, coverage in coverages.items()}

    def coverage_by_size(self, labels: Any) -> dict[str, float]:
        """Coverage for each band of set sizes that occurs: 0, 1, 2-3, 4-10, 11-100 and 101+."""
        return metrics.coverage_by_size(self._covered(labels), self.sizes)

    def accuracy(self, labels: Any) -> float:
        """The model's top-1 accuracy."""
        return float(self._correct(labels).mean())

    def ece(self, labels: Any) -> float:
        """The model's expected calibration error, over 15 bins of confidence."""
        return metrics.expected_calibration_error(self._rows.confidence, self._correct(labels))

    def _last(self, count: int) -> "PredictionSets":
        """The figures that describe the shift stay those of all rows."""
        rows = RowSummary(*(values[-count:] for values in self._rows))  # type: ignore[arg-type]
        shared = (self.entropy_quantile, self.estimated_coverage, self.details)
        return PredictionSets(self._bits[-count:], self._n_classes, rows, *shared)

    def _for_caller(self, names: list[Name] | None) -> "PredictionSets":
        """Within a run, labels are indices that have been checked. A caller's may be names, or numbered wrongly."""
        self._names, self._doubts_labels = names, True
        return self

    def _name(self, index: int) -> Name:
        return index if self._names is None else self._names[index]

    def _check(self, labels: Any) -> Ints:
        indices = check_labels(labels, len(self), self._n_classes, self._names)
        if self._doubts_labels:
            warn_of_labels(self._rows.predicted, indices, self._n_classes, if_unexplained=False)
        return indices

    def _correct(self, labels: Any) -> Mask:
        return np.equal(self._rows.predicted, self._check(labels))

    def _covered(self, labels: Any) -> Mask:
        return self._holds(self._check(labels))

    def _holds(self, indices: Ints) -> Mask:
        byte, bit = np.divmod(indices, 8)
        covered: Mask = (self._bits[np.arange(len(self)), byte] & (128 >> bit)) > 0
        return covered


class Members(NamedTuple):
    offsets: Ints
    """Row r's members stand from offsets[r] up to offsets[r + 1], the likeliest first."""
    indices: NDArray[np.int32]
    probabilities: NDArray[np.float32]


def members_of(sets: PredictionSets, outputs: Outputs) -> Members:
    offsets = np.concatenate([[0], np.cumsum(sets.sizes)])
    members = Members(offsets, np.empty(offsets[-1], np.int32), np.empty(offsets[-1], np.float32))
    for block in outputs.map(lambda block: block):
        stretch = block.rows
        rows, classes = np.nonzero(np.unpackbits(sets._bits[stretch], axis=1))
        values, place = block.probabilities_at(rows, classes), slice(offsets[stretch.start], offsets[stretch.stop])
        order = np.lexsort((-values, rows))
        members.indices[place], members.probabilities[place] = classes[order], values[order]
    return members
