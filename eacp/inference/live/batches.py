"""Batches from whatever a caller has: a tensor, a data set, a loader or any iterable."""

import copy
import inspect
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset

from eacp.conformal.arrays import Ints
from eacp.conformal.classes.frames import as_label_array
from eacp.errors import InputError
from eacp.inference import NO_INPUTS
from eacp.inference.live.row_order import LoaderRows, loader_like, may_reshuffle, rows_of, shuffles_inside

INPUT_KEYS = ("pixel_values", "image", "images", "inputs", "x")
LABEL_KEYS = ("labels", "label", "target", "targets", "y")

PairedWith = Literal["sets", "labels", "groups"] | None
REMEDIES = {
    "sets": "Pass its data set, a plain loader of that, or a list of its batches.",
    "labels": "Pass batches of (inputs, labels) in place of labels=, or a plain loader of its data set.",
    "groups": "Pass its data set, or a plain loader of that.",
}
# A batch of inputs, and the caller's number for each row.
Numbered = tuple[Tensor, Ints]


class Batch(NamedTuple):
    inputs: Tensor
    labels: Any


def read_batches(data: Any, batch_size: int, seed: int | None, paired_with: PairedWith) -> "Rows":
    """One pass over the data.

    Args:
        seed: Shuffles the rows, where their order is ours to choose.
        paired_with: What the caller matches with the rows by position, for which they must know the order.
    """
    if isinstance(data, Tensor | np.ndarray) or (isinstance(data, Dataset) and not isinstance(data, Iterable)):
        data = DataLoader(data, batch_size)  # type: ignore[arg-type]
    if not isinstance(data, Iterable) or isinstance(data, str):
        raise InputError(f"Cannot take batches from a {type(data).__name__}. Pass a tensor, data set or loader.")
    source = data.dataset if isinstance(data, DataLoader) else data
    if isinstance(data, DataLoader) and not isinstance(source, IterableDataset):
        if rows := rows_of(data):
            return _read_loader(data, rows, seed)
        _refuse_pairing("Only this loader's own sampler or class knows the order of its rows", paired_with)
    elif isinstance(data, DataLoader) and data.drop_last:
        if type(data).__iter__ is not DataLoader.__iter__:
            raise InputError(f"This {type(data).__name__} would drop its last rows. Make it with drop_last=False.")
        data = loader_like(data, batch_size=data.batch_size)
    elif inspect.isgenerator(data) and shuffles_inside(data):
        _refuse_pairing("This generator shuffles", paired_with)
    return Rows(_watching_order(data, paired_with) if paired_with and may_reshuffle(source) else map(_split, data))


def shuffled(count: int, seed: int | None) -> Ints | None:
    return None if seed is None else np.random.default_rng(seed).permutation(count)


def _refuse_pairing(cause: str, paired_with: PairedWith) -> None:
    if paired_with:
        raise InputError(f"{cause}, so the {paired_with} cannot be matched with its inputs. {REMEDIES[paired_with]}")


def _read_loader(loader: DataLoader[Any], rows: LoaderRows, seed: int | None) -> "Rows":
    keys, size, may_shuffle = rows
    order = shuffled(len(keys), seed) if may_shuffle and size else None
    keys = keys if order is None else [keys[place] for place in order]
    groups = keys if size is None else [keys[start : start + size] for start in range(0, len(keys), size)]
    sampling = {"sampler": groups, "batch_size": None} if loader.batch_sampler is None else {"batch_sampler": groups}
    batches = map(_split, loader_like(loader, **sampling))
    return Rows(batches if order is None else _counting_rows(batches, groups), order)


def _counting_rows(batches: Iterator[Batch], groups: list[list[Any]]) -> Iterator[Batch]:
    for batch, keys in zip(batches, groups, strict=True):
        if len(batch.inputs) != len(keys):
            raise InputError(
                f"This loader makes {len(batch.inputs):,} inputs of {len(keys):,} items, so its shuffled rows cannot "
                "be put back in order. Pass a loader that does not shuffle."
            )
        yield batch


def _watching_order(data: Iterable[Any], paired_with: PairedWith) -> Iterator[Batch]:
    first = None
    for batch in map(_split, data):
        first = batch.inputs.clone() if first is None else first
        yield batch
    again = next(map(_split, data), None)
    if first is None or again is None:
        return
    if first.shape != again.inputs.shape or not torch.allclose(first, again.inputs, equal_nan=True):
        _refuse_pairing(f"This {type(data).__name__} gives other inputs on each pass, as if it shuffled", paired_with)


def _split(batch: Any) -> Batch:
    inputs, labels = batch, None
    if isinstance(batch, Mapping):
        inputs, labels = (next((batch[key] for key in keys if key in batch), None) for keys in (INPUT_KEYS, LABEL_KEYS))
    elif isinstance(batch, tuple | list):
        inputs, labels = (batch[index] if index < len(batch) else None for index in range(2))
    if not isinstance(inputs, Tensor | np.ndarray):
        raise InputError(
            f"A batch holds a {type(inputs).__name__} where the inputs belong. Preprocess them into tensors, "
            f"and pass batches of inputs, (inputs, labels), or a dict with one of {', '.join(INPUT_KEYS)}."
            + " For texts, give Predictor a transformers pipeline, which has the tokenizer."
            * isinstance(inputs, str)
        )
    if not inputs.ndim:
        raise InputError("A batch holds a single number where the inputs belong. Pass a row for each input.")
    # Copies, as a loader may use its buffers again.
    return Batch(
        torch.as_tensor(inputs).detach().clone(), labels.clone() if isinstance(labels, Tensor) else copy.copy(labels)
    )


def first_rows(batches: Iterable[Numbered], wanted: int) -> Iterator[Tensor]:
    for inputs, _ in batches:
        yield inputs[:wanted].clone()
        if (wanted := wanted - len(inputs)) <= 0:
            return


def refuse_bad_input(batch: Numbered, among: Any = True) -> None:
    inputs, rows = batch[0].reshape(len(batch[0]), -1).cpu(), batch[1]
    # NaN first: an infinity may be a mask that the model expects.
    for fault, found in (("NaN", inputs.isnan()), ("an infinite value", inputs.isinf())):
        if (bad := found.any(dim=1).numpy() & among).any():
            raise InputError(f"Row {rows[bad].min()} of the inputs holds {fault}. Drop the row, or fill in the value.")


class Rows:
    """One pass in which every row keeps its number and label. A second might give another order, or nothing."""

    def __init__(self, batches: Iterator[Batch], order: Ints | None = None) -> None:
        self.order = order
        """The caller's number for each row as it comes, unless they come in the caller's order."""
        self._labels: list[Any] = []
        self._held: list[Numbered] = []
        self._coming = self._number(batches)

    def ahead(self, count: int) -> list[Numbered]:
        """The first batches, up to the one that reaches this many rows. They stay in the pass."""
        have = sum(len(inputs) for inputs, _ in self._held)
        while have < count and (batch := next(self._coming, None)) is not None:
            self._held.append(batch)
            have += len(batch[0])
        if not self._held:
            raise InputError(NO_INPUTS)
        return list(self._held)

    def __iter__(self) -> Iterator[Numbered]:
        held, self._held = self._held, []
        return itertools.chain(held, self._coming)

    def require_labels(self) -> None:
        if any(labels is None for labels in self._labels):
            raise InputError("Calibration needs labels. Pass batches of (inputs, labels), or labels=.")

    def labels(self) -> Any:
        """Those that came with the batches, in the caller's order."""
        self.require_labels()
        labels = np.concatenate([as_label_array(each) for each in self._labels])
        return labels if self.order is None or len(labels) != len(self.order) else labels[np.argsort(self.order)]

    def _number(self, batches: Iterator[Batch]) -> Iterator[Numbered]:
        done = 0
        for inputs, labels in batches:
            if len(inputs):
                self._labels.append(labels)
                places = np.arange(done, done := done + len(inputs))
                yield inputs, places if self.order is None else self.order[places]
