"""The softmax of a few rows, and the ways to select classes from it.

Every set is the one that float64 gives. Float32 is several times as quick, and settles the rows that are clear cases.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.scale import sum_to
from eacp.errors import InputError

# Stands in for log 0, so that p·log p is 0 and not NaN.
LOG_ZERO = -1e30
# Below this, a logarithm's rounding could split a tie.
LEAST_FOR_LOGS = 1e-40
# Equal probabilities, such as a forest's votes, differ by this share if one of them has been through float32.
TIE_TOLERANCE = 1e-6
# Below this, exponentials are denormal in single precision, which is slow.
LEAST_EXPONENT = -80
# How far float32 can move a log-probability, with room to spare. The subtraction, the exponential and the pairwise sum
# each add a few times 1e-7, up to 4e-6 in all for a million classes.
ROUGH_ERROR = 2e-5
# With fewer entries, NumPy's calls cost more than its arithmetic.
FEWEST_FOR_ROUGH = 2**13


@dataclass(slots=True)
class Block:
    """Its probabilities are exp(logits) / totals. All three are worked out on demand.

    Python 3.11's cached_property has one lock for all instances, which would make the threads take turns.
    """

    rows: slice
    values: NDArray[Any]
    """As the model gave them, in float32 or float64."""
    are_probabilities: bool
    peaks: NDArray[Any]
    """The largest value of each row, as a column."""
    _totals: Floats
    """0 until a reading fills them in, which spares later ones the exponentials."""
    _logits: Floats | None = None
    _probabilities: Floats | None = None

    @staticmethod
    def of(rows: slice, values: NDArray[Any], are_probabilities: bool, totals: Floats) -> "Block":
        values = np.ascontiguousarray(values, np.float32 if values.dtype == np.float32 else np.float64)
        peaks = _finite_maximum(rows, values)
        if are_probabilities:
            _check_distributions(rows, values)
            totals[:] = 1
        return Block(rows, values, are_probabilities, peaks, totals)

    @property
    def logits(self) -> Floats:
        if self._logits is None:
            if self.are_probabilities:
                self._logits = _logarithms(self.probabilities)
            else:
                logits = self.values.astype(np.float64)
                logits -= self.peaks.astype(np.float64)
                self._logits = np.maximum(logits, LOG_ZERO, out=logits)
        return self._logits

    @property
    def probabilities(self) -> Floats:
        if self._probabilities is None:
            if self.are_probabilities:
                self._probabilities = self.values.astype(np.float64)
            else:
                self._probabilities = self._exponentials()
                self._probabilities /= self._totals
        return self._probabilities

    @property
    def totals(self) -> Floats:
        if not self._has_totals():
            self._exponentials()
        return self._totals

    @property
    def log_probabilities(self) -> Floats:
        return self.logits - np.log(self.totals)

    def rough_logits(self) -> NDArray[np.float32]:
        """A new array, in which a masked class may be -inf."""
        if self.are_probabilities:
            return self.logits.astype(np.float32)
        return _rough_difference(self.values, self.peaks)

    def rough_logits_at(self, rows: Ints, classes: Ints) -> NDArray[np.float32]:
        if self.are_probabilities:
            return _logarithms(self.probabilities_at(rows, classes)).astype(np.float32)
        return _rough_difference(self.values[rows, classes], self.peaks[rows, 0])

    def rough_log_probability_of(self, labels: Ints) -> Floats:
        """Within ``ROUGH_ERROR``."""
        if self.are_probabilities:
            return np.log(np.maximum(self.probability_of(labels), math.ulp(0)))
        found: Floats = pick(self.values, labels).astype(np.float64) - self.peaks[:, 0] - self._rough_log_totals()[:, 0]
        return found

    def probabilities_at(self, rows: Ints, classes: Ints) -> Floats:
        return self.to_probabilities(self.values[rows, classes], rows)

    def to_probabilities(self, values: NDArray[Any], rows: Ints) -> Floats:
        """Of a few of its values, each from the row that stands in its place."""
        given = values.astype(np.float64)
        return given if self.are_probabilities else np.exp(given - self.peaks[rows, 0]) / self.totals[rows, 0]

    def probability_of(self, labels: Ints) -> Floats:
        return self.probabilities_at(np.arange(len(labels)), labels)

    def take(self, rows: Ints) -> "Block":
        """Some of its rows, counted from its first."""
        return Block(self.rows, self.values[rows], self.are_probabilities, self.peaks[rows], self._totals[rows])

    def reaching(self, least: float | Floats) -> Mask:
        """Where the probability is at least that: one number, a column for the rows, or a vector for the classes."""
        if (least if isinstance(least, float) else least.min()) < LEAST_FOR_LOGS:
            if isinstance(least, float) or least.ndim == 1:
                return self.probabilities >= least
            tiny = np.flatnonzero(least < LEAST_FOR_LOGS)
            mask = self.reaching(np.maximum(least, LEAST_FOR_LOGS))
            mask[tiny] = self.take(tiny).probabilities >= least[tiny]
            return mask
        if self.values.size < FEWEST_FOR_ROUGH or self._logits is not None or np.ndim(least) == 1:
            return self._exactly_reaching(least)
        low, high = self._values_around(least)
        # One comparison is strict and the other is not, so rounding the two bounds can hide no close case.
        mask = self.values > high
        if (is_close := (self.values >= low) ^ mask).any():
            close = np.flatnonzero(is_close.any(axis=1))
            mask[close] = self.take(close)._exactly_reaching(least if isinstance(least, float) else least[close])
        return mask

    def _exactly_reaching(self, least: float | Floats) -> Mask:
        return self.logits >= np.log(least) + np.log(self.totals)

    def _values_around(self, probability: float | Floats) -> list[NDArray[Any]]:
        """For each row, a value that surely gives less than this probability, and one that surely gives more."""
        logs = np.log(probability) + self._rough_log_totals()
        with np.errstate(over="ignore"):
            bounds = (logs - ROUGH_ERROR, logs + ROUGH_ERROR)
            given = (np.exp(each) if self.are_probabilities else each + self.peaks for each in bounds)
            return [each.astype(self.values.dtype) for each in given]

    def _has_totals(self) -> bool:
        return int(np.count_nonzero(self._totals)) == len(self._totals)

    def _exponentials(self) -> Floats:
        exponentials = np.exp(self.logits)
        if not self._has_totals():
            self._totals[:] = np.add.reduce(exponentials, axis=1, keepdims=True)
        return exponentials

    def _rough_log_totals(self) -> Floats:
        if self._has_totals():
            return np.log(self._totals)
        rough = self.rough_logits()
        np.exp(np.maximum(rough, LEAST_EXPONENT, out=rough), out=rough)
        logs: Floats = np.log(rough.sum(axis=1, keepdims=True), dtype=np.float64)
        return logs


Selector = Callable[[Block], Mask]
"""It may be called for several blocks at once."""


@dataclass(frozen=True)
class Threshold:
    """Selects the classes whose probability reaches a value, which may differ from row to row."""

    value: float | Floats
    details: dict[str, float] = field(default_factory=dict)
    """What the rule found on the way, to be reported."""

    def __call__(self, block: Block) -> Mask:
        value = self.value if isinstance(self.value, float) else self.value[block.rows, None]
        return block.reaching(value * (1 - TIE_TOLERANCE))


@dataclass(frozen=True)
class ClassThresholds:
    values: Floats

    def __call__(self, block: Block) -> Mask:
        return block.reaching(self.values * (1 - TIE_TOLERANCE))


class RowSummary(NamedTuple):
    entropy: Floats
    confidence: Floats
    predicted: Ints

    @staticmethod
    def of(block: Block) -> "RowSummary":
        predicted = block.probabilities.argmax(axis=1)
        entropy = np.abs(np.einsum("ij,ij->i", block.probabilities, block.log_probabilities))
        return RowSummary(entropy, pick(block.probabilities, predicted), predicted)

    @staticmethod
    def join(parts: Iterable["RowSummary"]) -> "RowSummary":
        return RowSummary(*map(np.concatenate, zip(*parts, strict=True)))


def places_of(mask: Mask) -> tuple[Ints, Ints]:
    """Its rows and classes, several times as quickly as np.nonzero."""
    return np.divmod(np.flatnonzero(mask), mask.shape[1])


def pick(matrix: NDArray[Any], columns: Ints) -> NDArray[Any]:
    """One entry from each row."""
    return matrix[np.arange(len(columns)), columns]


def _logarithms(probabilities: Floats) -> Floats:
    return np.log(probabilities, out=np.full_like(probabilities, LOG_ZERO), where=probabilities > 0)


def _rough_difference(values: NDArray[Any], peaks: NDArray[Any]) -> NDArray[np.float32]:
    with np.errstate(over="ignore"):
        rough: NDArray[np.float32] = (values - peaks).astype(np.float32, copy=False)
    return rough


def _check_distributions(rows: slice, values: NDArray[Any]) -> None:
    if not (valid := sum_to(1, values)).all():
        row = int(valid.argmin())
        raise InputError(
            f"Row {rows.start + row} does not hold probabilities: its least entry is "
            f"{values[row].min():.3g} and it sums to {values[row].sum(dtype=np.float64):.3g}. "
            "If these are logits, pass probabilities=False."
        )


def _finite_maximum(rows: slice, values: NDArray[Any]) -> NDArray[Any]:
    """Each row's maximum, which also betrays NaN, +inf and a row with every class masked."""
    maximum: NDArray[Any] = np.maximum.reduce(values, axis=1, keepdims=True)
    finite = np.isfinite(maximum)
    if np.count_nonzero(finite) == len(finite):
        return maximum
    row = int(finite.argmin())
    if maximum[row, 0] == -np.inf:
        raise InputError(f"Row {rows.start + row} masks every class with -inf. Leave at least one class.")
    raise InputError(
        f"Row {rows.start + row} of the outputs holds {'NaN' if np.isnan(maximum[row, 0]) else '+inf'}. "
        "Drop the row, or compute it again in fp32: half precision can overflow."
    )
