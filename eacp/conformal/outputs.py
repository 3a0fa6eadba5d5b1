"""A model's outputs, read a block of rows at a time."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from eacp.conformal.arrays import Floats, Ints, Mask, is_tensor, to_numpy
from eacp.conformal.threads import in_order, thread_count
from eacp.errors import InputError, warn

# 2 MB of float64: a block and its temporaries stay in the processor's cache.
BLOCK_ENTRIES = 2**18
# Stands in for log 0, so that p·log p is 0 and not NaN.
LOG_ZERO = -1e30
# Probabilities that were stored in half precision, or rounded, do not sum to exactly 1.
SUM_TOLERANCE = 0.02

T = TypeVar("T")


class Block(NamedTuple):
    rows: slice
    probabilities: Floats
    log_probabilities: Floats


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


@dataclass(eq=False)
class Outputs:
    """An N × K matrix of logits or probabilities that is never converted, or even held, whole."""

    read_chunks: Callable[[], Iterable[Any]]
    n_rows: int
    n_classes: int
    are_probabilities: bool = False
    arrival: Ints | None = None
    """The rows in the order in which they reached the model, if that is not their own."""
    read_features: Callable[[], Any] | None = None
    """Gives the penultimate features, or None."""
    allowed: Mask | None = None
    """The classes that a set may hold, where the data has only some of them."""
    unscaled: "Outputs | None" = None
    """The same rows before any temperature, which changes no feature."""
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def blocks(self) -> Iterator[Block]:
        return self.map(lambda block: block)

    def map(self, work: Callable[[Block], T]) -> Iterator[T]:
        """In the blocks' order, though several may be worked on at once."""
        normalise = _from_probabilities if self.are_probabilities else _from_logits
        threads = thread_count() if self.n_rows * self.n_classes > 2 * BLOCK_ENTRIES else 1
        slices = ((rows, to_numpy(values, "outputs")) for rows, values in self._slices())
        return in_order(
            lambda each: work(normalise(each[0], np.array(each[1], np.float64, order="C"))), slices, threads
        )

    @cached_property
    def summary(self) -> RowSummary:
        return RowSummary.join(self.map(RowSummary.of))

    def arrival_order(self) -> Ints:
        return np.arange(self.n_rows) if self.arrival is None else self.arrival

    def probability_of(self, labels: Ints) -> Floats:
        return np.concatenate([*self.map(lambda block: pick(block.probabilities, labels[block.rows]))])

    def features(self) -> Any:
        return self.read_features and self.read_features()

    def restrict(self, sets: Mask) -> Mask:
        return sets if self.allowed is None else sets & self.allowed

    def memoised(self, key: Hashable, work: Callable[[], T]) -> T:
        """Share work on these outputs between rules and levels."""
        if key not in self._memo:
            self._memo[key] = work()
        result: T = self._memo[key]
        return result

    def take(self, rows: Ints) -> "Outputs":
        """Some rows, in rising order and perhaps repeated."""

        def read_chunks() -> Iterator[Any]:
            for stretch, values in self._slices():
                first, last = np.searchsorted(rows, [stretch.start, stretch.stop])
                if first < last:
                    yield to_numpy(values, "outputs")[rows[first:last] - stretch.start]

        def read_features() -> Any:
            return None if (features := self.features()) is None else features[rows]

        return replace(
            self, read_chunks=read_chunks, read_features=read_features, n_rows=len(rows), arrival=None, unscaled=None
        )

    def scaled(self, temperature: float) -> "Outputs":
        """With the logits divided by the temperature."""

        def read_chunks() -> Iterator[Floats]:
            return (block.log_probabilities / temperature for block in self.blocks())

        return (
            self if temperature == 1 else replace(self, read_chunks=read_chunks, are_probabilities=False, unscaled=self)
        )

    def every(self, step: int) -> "Outputs":
        """Rows 0, step, 2·step and so on, in memory."""
        chunks = [np.array(to_numpy(values[-rows.start % step :: step], "outputs")) for rows, values in self._slices()]
        return Outputs(lambda: chunks, sum(map(len, chunks)), self.n_classes, self.are_probabilities)

    def _slices(self) -> Iterator[tuple[slice, Any]]:
        block_rows = max(1, BLOCK_ENTRIES // self.n_classes)
        done = 0
        for chunk in self.read_chunks():
            for start in range(0, len(chunk), block_rows):
                values = chunk[start : start + block_rows]
                yield slice(done, done + len(values)), values
                done += len(values)


def pick(matrix: Floats, columns: Ints) -> Floats:
    """One entry from each row."""
    return matrix[np.arange(len(columns)), columns]


def as_outputs(values: Any, probabilities: bool | None, *, single_row_ok: bool = False) -> Outputs:
    """Wrap a caller's array, tensor or list. ``probabilities=None`` means logits, unless they look otherwise."""
    matrix = values if is_tensor(values) else to_numpy(values, "outputs")
    if 0 in matrix.shape:
        raise InputError("The outputs are empty. Pass at least one row, with a column for each class.")
    if matrix.ndim == 1 and single_row_ok:
        matrix = matrix[None]
    if matrix.ndim != 2 or matrix.shape[1] < 2:
        raise InputError(
            f"The outputs have shape {tuple(matrix.shape)}. Pass a row for each example and a column for each "
            "class (for a binary model's single logit z, the two columns 0 and z)."
        )
    if probabilities is None and look_like_probabilities(to_numpy(matrix[:64], "outputs")):
        warn(
            "These outputs look like probabilities but are being read as logits. "
            "Pass probabilities=True, or probabilities=False if they are logits."
        )
    return Outputs([matrix].copy, matrix.shape[0], matrix.shape[1], bool(probabilities))


def look_like_probabilities(values: Any) -> bool:
    return bool(_are_distributions(values).all())


def _are_distributions(values: Any) -> Any:
    with np.errstate(invalid="ignore", over="ignore"):
        return (values.min(axis=1) >= 0) & (np.abs(values.sum(axis=1, dtype=np.float64) - 1) <= SUM_TOLERANCE)


def _from_logits(rows: slice, logits: Floats) -> Block:
    logits -= _finite_maximum(rows, logits)
    probabilities = np.exp(logits)
    total = probabilities.sum(axis=1, keepdims=True)
    probabilities /= total
    logits -= np.log(total)
    return Block(rows, probabilities, np.maximum(logits, LOG_ZERO, out=logits))


def _from_probabilities(rows: slice, probabilities: Floats) -> Block:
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
    return Block(rows, probabilities, logs)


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
