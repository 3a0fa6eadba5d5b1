"""A model's outputs, with their features and origin, read a block of rows at a time."""

import math
import os
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import COPIES, Floats, Ints, Mask, is_tensor, to_numpy
from eacp.conformal.blocks import Block, RowSummary
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.origin import Origin
from eacp.conformal.scale import find_scale
from eacp.errors import InputError, warn

# 2 MB of float64: a block and its temporaries stay in the processor's cache.
BLOCK_ENTRIES = 2**18

# More would only wait for memory.
MOST_THREADS = 4
ROWS_FOR_SCALE = 256

T = TypeVar("T")
Item = TypeVar("Item")


Features = NDArray[np.float32]

# Keeps a masked class, or a probability rounded to 0, from outweighing every other column.
LEAST_LOG_PROBABILITY = -50.0


@dataclass(eq=False)
class Outputs:
    """An N × K matrix of logits or probabilities that is never converted whole, and need not be held so."""

    read_chunks: Callable[[], Iterable[Any]]
    n_rows: int
    n_classes: int
    are_probabilities: bool = False
    arrival: Ints | None = None
    """The rows in the order in which they reached the model, if that is not their own."""
    batch_size: int | None = None
    """How many of them reached it together, if that is known."""
    places: Ints | None = None
    """For each row, its number in the data, if they are not in the data's order."""
    origin: Origin = field(default_factory=Origin)
    """What made them, and the names of the classes."""
    read_features: Callable[[], Any] | None = None
    """Gives the penultimate features, or None."""
    allowed: Mask | None = None
    """The classes that a set may hold, where the data has only some of them."""
    unscaled: "Outputs | None" = None
    """The same rows before any temperature, which changes no feature."""
    frozen_sample: "Outputs | None" = None
    """Beside an adapter's outputs, the frozen model's for the few rows that its ``places`` name."""
    frozen_confidence: Floats | None = None
    """Beside an adapter's outputs, the frozen model's top probability for each row, if it ran on all."""
    groups: NDArray[np.str_] | None = None
    """Each row's group, such as its hospital."""
    _memo: dict[Hashable, Any] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        self._totals = np.zeros((self.n_rows, 1))

    def blocks(self) -> Iterator[Block]:
        """With their probabilities worked out ahead."""
        return (block for block, _ in self.map(lambda block: (block, block.probabilities)))

    def map(self, work: Callable[[Block], T]) -> Iterator[T]:
        """In the blocks' order, though several may be worked on at once."""
        return in_order(lambda each: work(self._block(*each)), self._arrays(), self._threads())

    @cached_property
    def summary(self) -> RowSummary:
        return RowSummary.join(self.map(RowSummary.of))

    def arrival_order(self) -> Ints:
        return np.arange(self.n_rows) if self.arrival is None else self.arrival

    def data_order(self) -> Ints:
        """The rows in the data's order."""
        return np.arange(self.n_rows) if self.places is None else np.argsort(self.places)

    def summary_in_order(self) -> RowSummary:
        """In the data's order."""
        return RowSummary._make(values[self.data_order()] for values in self.summary)

    def probability_of(self, labels: Ints) -> Floats:
        """Of the rows that belong to a class, and no others."""
        has_class = labels != NO_CLASS
        columns = np.where(has_class, labels, 0)

        def read() -> Floats:
            return np.concatenate([*self.map(lambda block: block.probability_of(columns[block.rows]))])

        found: Floats = self.memoised(("probability of", columns.tobytes()), read)[has_class]
        return found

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
            self,
            read_chunks=read_chunks,
            read_features=read_features,
            n_rows=len(rows),
            arrival=None,
            places=None,
            unscaled=None,
            frozen_sample=None,
            groups=None if self.groups is None else self.groups[rows],
            frozen_confidence=None,
        )

    def scaled(self, temperature: float) -> "Outputs":
        """With the logits divided by the temperature."""

        def read_chunks() -> Iterator[Floats]:
            return self.map(lambda block: block.log_probabilities / temperature)

        return (
            self if temperature == 1 else replace(self, read_chunks=read_chunks, are_probabilities=False, unscaled=self)
        )

    def spread(self, most_entries: int) -> "Outputs":
        """A sample, taken evenly by entropy, so that the order of the rows does not decide which are in it."""
        step = math.ceil(self.n_rows * self.n_classes / most_entries)
        return self if step == 1 else self.take(np.sort(np.argsort(self.summary.entropy)[::step]))

    def every(self, step: int) -> "Outputs":
        """Rows 0, step, 2·step and so on, in memory."""
        chunks = [np.array(to_numpy(values[-rows.start % step :: step], "outputs")) for rows, values in self._slices()]
        sample = np.concatenate(chunks)
        return Outputs([sample].copy, len(sample), self.n_classes, self.are_probabilities)

    def own_copy(self) -> "Outputs | None":
        """The bare matrix, where no caller can overwrite it, for work that is put off. None if there is no room."""
        first = next(slices := self._arrays())
        if (copy := COPIES.empty((self.n_rows, self.n_classes), first[1].dtype)) is None:
            return None
        copy[first[0]] = first[1]
        if first[0].stop < self.n_rows:
            deque(in_order(lambda each: np.copyto(copy[each[0]], each[1]), slices, self._threads()), 0)
        own = Outputs([copy].copy, self.n_rows, self.n_classes, self.are_probabilities)
        if "summary" in vars(self):
            own.summary = self.summary
        return own

    def _threads(self) -> int:
        return thread_count() if self.n_rows * self.n_classes > 2 * BLOCK_ENTRIES else 1

    def _block(self, rows: slice, values: NDArray[Any]) -> Block:
        return Block.of(rows, values, self.are_probabilities, self._totals[rows])

    def _arrays(self) -> Iterator[tuple[slice, NDArray[Any]]]:
        return ((rows, to_numpy(values, "outputs")) for rows, values in self._slices())

    def _slices(self) -> Iterator[tuple[slice, Any]]:
        block_rows = max(1, BLOCK_ENTRIES // self.n_classes)
        done = 0
        for chunk in self.read_chunks():
            for start in range(0, len(chunk), block_rows):
                values = chunk[start : start + block_rows]
                yield slice(done, done + len(values)), values
                done += len(values)


def as_outputs(
    values: Any, probabilities: bool | None, features: Any = None, *, calibrated_on: bool | None = None
) -> Outputs:
    """Wrap a caller's array, tensor or list. With ``probabilities=None``, the values tell what they are.

    Args:
        calibrated_on: For later rows, of which one may come alone: whether the calibration's were probabilities.
    """
    matrix = values if is_tensor(values) else to_numpy(values, "outputs")
    if 0 in matrix.shape:
        raise InputError("The outputs are empty. Pass at least one row, with a column for each class.")
    if matrix.ndim == 1 and calibrated_on is not None:
        matrix = matrix[None]
    if matrix.ndim != 2 or matrix.shape[1] < 2:
        raise InputError(
            f"The outputs have shape {tuple(matrix.shape)}. Pass a row for each example and a column for each "
            "class (for a binary model's single logit z, the two columns 0 and z)."
        )
    declared = (calibrated_on or None) if probabilities is None else bool(probabilities)
    # Each block of probabilities is checked when it is read, so the first rows will do here.
    scale = find_scale(to_numpy(matrix[:ROWS_FOR_SCALE], "outputs"), declared, expected=calibrated_on)
    matrix = scale.apply(to_numpy(matrix, "outputs")) if scale.needs_rescaling else matrix
    outputs = Outputs([matrix].copy, matrix.shape[0], matrix.shape[1], scale.are_probabilities)
    if features is not None:
        outputs.read_features = partial(np.asarray, _check_features(features, outputs.n_rows))
    return outputs


def _check_features(features: Any, n_rows: int) -> Features:
    matrix = np.atleast_2d(to_numpy(features, "features"))
    if matrix.ndim != 2 or len(matrix) != n_rows or not matrix.shape[1]:
        raise InputError(f"The features have shape {matrix.shape}. Pass one row for each of the {n_rows:,} outputs.")
    if not (finite := np.isfinite(matrix).all(axis=1)).all():
        raise InputError(f"Row {finite.argmin()} of the features holds NaN or inf. Drop it, or compute it in fp32.")
    return matrix.astype(np.float32, copy=False)


def features_for(rule: str, *all_outputs: Outputs) -> list[Features]:
    """The features of each, or the logits of each if any has none."""
    found = [features for outputs in all_outputs if (features := outputs.features()) is not None]
    if len(found) < len(all_outputs):
        warn(f"Some outputs have no features, so {rule} uses the logits in their place.")
        return [_logits(outputs) for outputs in all_outputs]
    if len(widths := {features.shape[1] for features in found}) > 1:
        raise InputError(
            f"The features have {min(widths):,} columns on one side and {max(widths):,} on the other. "
            "Take the calibration and test features from the same layer."
        )
    return found


def _logits(outputs: Outputs) -> Features:
    logits = np.empty((outputs.n_rows, outputs.n_classes), np.float32)
    for block in outputs.blocks():
        logits[block.rows] = np.maximum(block.log_probabilities, LEAST_LOG_PROBABILITY)
    return logits


def thread_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allowed = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(MOST_THREADS, cores, int(allowed) if allowed.isdecimal() else cores))


def in_order(work: Callable[[Item], T], items: Iterable[Item], threads: int) -> Iterator[T]:
    """Like ``map``, in threads, as NumPy lets go of the interpreter's lock.

    Only a few items are under way at a time, so memory stays flat.
    """
    return map(work, items) if threads == 1 else _in_threads(work, items, threads)


def _in_threads(work: Callable[[Item], T], items: Iterable[Item], threads: int) -> Iterator[T]:
    with ThreadPoolExecutor(threads) as pool:
        pending: deque[Future[T]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
