"""The softmax of a few rows, in float64, and the ways to select classes from it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.errors import InputError

# Stands in for log 0, so that p·log p is 0 and not NaN.
LOG_ZERO = -1e30
# Probabilities that were stored in half precision, or rounded, do not sum to exactly 1.
SUM_TOLERANCE = 0.02
# Below this, a logarithm's rounding could split a tie.
LEAST_FOR_LOGS = 1e-40
# Equal probabilities can differ in their last bits, as the softmax sums the classes in another order.
TIE_TOLERANCE = 1e-13


@dataclass
class Block:
    """Its probabilities are exp(logits) / totals. Exponentials are most of the cost, so they are taken on demand."""

    rows: slice
    logits: Floats
    totals: Floats
    _probabilities: Floats | None = None

    @property
    def probabilities(self) -> Floats:
        # Python 3.11's cached_property has one lock for all instances, which would make the threads take turns.
        if self._probabilities is None:
            self._probabilities = np.exp(self.logits)
            self._probabilities /= self.totals
        return self._probabilities

    @property
    def log_probabilities(self) -> Floats:
        return self.logits - np.log(self.totals)

    def probabilities_at(self, rows: Ints, classes: Ints) -> Floats:
        if self._probabilities is None:
            chosen: Floats = np.exp(self.logits[rows, classes]) / self.totals[rows, 0]
            return chosen
        return self._probabilities[rows, classes]

    def probability_of(self, labels: Ints) -> Floats:
        return self.probabilities_at(np.arange(len(labels)), labels)

    def reaching(self, least: float | Floats) -> Mask:
        """Where the probability is at least that: one number, or one for each row or class."""
        if np.min(least) < LEAST_FOR_LOGS:
            return self.probabilities >= least
        return self.logits >= np.log(least) + np.log(self.totals)

    def likeliest(self, sizes: Ints, last: Floats | None = None) -> Mask:
        """So many classes of each row; of those tied, the first. ``last`` is the least probability taken, if known."""
        probabilities = self.probabilities
        if last is None:
            last = np.where(sizes > 0, pick(np.sort(probabilities, axis=1), -sizes), np.inf)
        # Sorting values is far quicker than sorting indices.
        mask: Mask = probabilities >= last[:, None]
        for row in np.flatnonzero(np.count_nonzero(mask, axis=1) > sizes):
            tied = np.flatnonzero(probabilities[row] == last[row])
            mask[row, tied[sizes[row] - mask[row].sum() :]] = False
        return mask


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


def pick(matrix: NDArray[Any], columns: Ints) -> NDArray[Any]:
    """One entry from each row."""
    return matrix[np.arange(len(columns)), columns]


def look_like_probabilities(values: Any) -> bool:
    return bool(_are_distributions(values).all())


def _are_distributions(values: Any) -> Any:
    with np.errstate(invalid="ignore", over="ignore"):
        return (values.min(axis=1) >= 0) & (np.abs(values.sum(axis=1, dtype=np.float64) - 1) <= SUM_TOLERANCE)


def from_logits(rows: slice, logits: Floats, totals: Floats) -> Block:
    """The first reading fills in ``totals``, which spares later ones the exponentials."""
    logits -= _finite_maximum(rows, logits)
    np.maximum(logits, LOG_ZERO, out=logits)
    if totals.all():
        return Block(rows, logits, totals)
    probabilities = np.exp(logits)
    totals[:] = probabilities.sum(axis=1, keepdims=True)
    probabilities /= totals
    return Block(rows, logits, totals, probabilities)


def from_probabilities(rows: slice, probabilities: Floats) -> Block:
    _finite_maximum(rows, probabilities)
    valid = _are_distributions(probabilities)
    if not valid.all():
        row = int(valid.argmin())
        raise InputError(
            f"Row {rows.start + row} does not hold probabilities: its least entry is "
            f"{probabilities[row].min():.3g} and it sums to {probabilities[row].sum():.3g}. "
            "If these are logits, pass probabilities=False."
        )
    logs = np.log(probabilities, out=np.full_like(probabilities, LOG_ZERO), where=probabilities > 0)
    return Block(rows, logs, np.ones((len(logs), 1)), probabilities)


def _finite_maximum(rows: slice, values: Floats) -> Floats:
    """Each row's maximum, which also betrays NaN, +inf and a row with every class masked."""
    maximum: Floats = values.max(axis=1, keepdims=True)
    finite = np.isfinite(maximum[:, 0])
    if finite.all():
        return maximum
    row = int(finite.argmin())
    if maximum[row, 0] == -np.inf:
        raise InputError(f"Row {rows.start + row} masks every class with -inf. Leave at least one class.")
    raise InputError(
        f"Row {rows.start + row} of the outputs holds {'NaN' if np.isnan(maximum[row, 0]) else '+inf'}. "
        "Drop the row, or compute it again in fp32: half precision can overflow."
    )
