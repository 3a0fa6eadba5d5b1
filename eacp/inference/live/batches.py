"""Batches from whatever a caller has: a tensor, a data set, a loader or any iterable."""

import copy
import inspect
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sized
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, IterableDataset, RandomSampler, SequentialSampler, SubsetRandomSampler

from eacp.conformal.arrays import Ints
from eacp.conformal.classes.frames import as_label_array
from eacp.errors import InputError
from eacp.inference import NO_INPUTS
from eacp.inference.live.row_order import keys_of, load_groups, loader_with, study_sampler

INPUT_KEYS = ("pixel_values", "image", "images", "inputs", "x")
LABEL_KEYS = ("labels", "label", "target", "targets", "y")
SHUFFLING = re.compile("shuffl|permut(?!e$)|randperm", re.IGNORECASE)

PairedWith = Literal["sets", "labels", "groups"] | None
REMEDIES = {
    "sets": "Pass its data set, a loader that does not shuffle, or a list of its batches.",
    "labels": "Pass batches of (inputs, labels) in place of labels=, or a loader that does not shuffle.",
    "groups": "Pass its data set, or a loader that does not shuffle.",
}


# A batch of inputs, and the caller's number for each row.
Numbered = tuple[Tensor, Ints]


class Batch(NamedTuple):
    inputs: Tensor
    labels: Any


class Reading(NamedTuple):
    batches: Iterator[Batch]
    order: Ints | None = None
    """The caller's number for each row as it comes, unless they come in the caller's order."""


def read_batches(data: Any, batch_size: int, seed: int | None, paired_with: PairedWith) -> Reading:
    """One pass over the data.

    Args:
        seed: Shuffles the rows, where their order is ours to choose.
        paired_with: What the caller matches with the rows by position, for which they must know the order.
    """
    if isinstance(data, Tensor | np.ndarray) or (isinstance(data, Dataset) and not isinstance(data, Iterable)):
        order = shuffled(len(data), seed)  # type: ignore[arg-type]
        loader = DataLoader(data, batch_size, sampler=None if order is None else order.tolist())  # type: ignore[arg-type]
        return Reading(map(_split, loader), order)
    if isinstance(data, DataLoader) and not isinstance(data.dataset, IterableDataset):
        return _read_loader(data, seed, paired_with)
    if not isinstance(data, Iterable) or isinstance(data, str):
        raise InputError(f"Cannot take batches from a {type(data).__name__}. Pass a tensor, data set or loader.")
    if isinstance(data, DataLoader) and data.drop_last:
        data = loader_with(data, drop_last=False)
    if paired_with and inspect.isgenerator(data) and _shuffles_inside(data):
        raise InputError(
            f"This generator shuffles, so the {paired_with} cannot be matched with its inputs. {REMEDIES[paired_with]}"
        )
    return Reading(_watching_order(data, paired_with) if paired_with and _may_reshuffle(data) else map(_split, data))


def shuffled(count: int, seed: int | None) -> Ints | None:
    return None if seed is None else np.random.default_rng(seed).permutation(count)


def _read_loader(loader: DataLoader[Any], seed: int | None, paired_with: PairedWith) -> Reading:
    groups, rows, is_repeatable, keeps_batches = study_sampler(loader)
    if paired_with and not is_repeatable:
        raise InputError(
            f"This loader's sampler draws other rows on each pass, so the {paired_with} cannot be matched with them. "
            + REMEDIES[paired_with]
        )
    if rows is None or not groups or not isinstance(groups[0], list):
        is_whole = loader.batch_size and not loader.drop_last
        is_as_it_comes = isinstance(loader.sampler, SequentialSampler) and is_whole and loader.in_order
        return Reading(map(_split, loader if is_as_it_comes else load_groups(loader, groups)))

    if keeps_batches:
        keys = keys_of(groups)
        order: Ints | None = np.argsort(sorted(range(len(keys)), key=keys.__getitem__))
    elif (order := shuffled(len(rows), seed)) is not None:
        places = np.split(order, np.cumsum([*map(len, groups[:-1])], dtype=int))
        groups = [[rows[place] for place in batch] for batch in places]
    batches = map(_split, load_groups(loader, groups))
    return Reading(batches if order is None else _counting_rows(batches, groups), order)


def _counting_rows(batches: Iterator[Batch], groups: list[list[Any]]) -> Iterator[Batch]:
    for batch, keys in zip(batches, groups, strict=False):
        if len(batch.inputs) != len(keys):
            raise InputError(
                f"This loader makes {len(batch.inputs):,} inputs of {len(keys):,} items, so its shuffled rows cannot "
                "be put back in order. Pass a loader that does not shuffle."
            )
        yield batch


def _may_reshuffle(data: Any) -> bool:
    """A second look would take a batch from a stream, so only what has a length, or speaks of shuffling, gets one."""
    source = data.dataset if isinstance(data, DataLoader) else data
    if isinstance(source, Iterator) or isinstance(getattr(source, "sampler", None), SequentialSampler):
        return False
    code = getattr(getattr(source, "__iter__", None), "__code__", None)
    return isinstance(source, Sized) or any(map(SHUFFLING.search, code.co_names if code else ()))


def _shuffles_inside(generator: Any) -> bool:
    """It cannot be read twice, so what its code calls and holds has to tell: a shuffle, or a loader that shuffles."""
    names, frame = generator.gi_code.co_names, generator.gi_frame
    held = [*frame.f_locals.values(), *map(frame.f_globals.get, names)] if frame else []
    # A generator expression holds not the loader, but an iterator over it.
    batching = [getattr(each, "_index_sampler", None) for each in held if not inspect.ismodule(each)]
    return (
        any(map(SHUFFLING.search, names))
        or any(isinstance(getattr(each, "sampler", each), RandomSampler | SubsetRandomSampler) for each in batching)
        or any(_shuffles_inside(each) for each in held if inspect.isgenerator(each) and each is not generator)
    )


def _watching_order(data: Iterable[Any], paired_with: Literal["sets", "labels", "groups"]) -> Iterator[Batch]:
    first = None
    for batch in map(_split, data):
        first = batch.inputs.clone() if first is None else first
        yield batch
    again = next(map(_split, data), None)
    if first is None or again is None:
        return
    if first.shape != again.inputs.shape or not torch.allclose(first, again.inputs, equal_nan=True):
        raise InputError(
            f"This {type(data).__name__} gives other inputs on each pass. If it shuffles, the {paired_with} cannot "
            f"be matched with them. {REMEDIES[paired_with]}"
        )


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

    def __init__(self, reading: Reading) -> None:
        self.order = reading.order
        self._labels: list[Any] = []
        self._held: list[Numbered] = []
        self._coming = self._number(reading)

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

    def _number(self, reading: Reading) -> Iterator[Numbered]:
        done = 0
        for inputs, labels in reading.batches:
            if len(inputs):
                self._labels.append(labels)
                places = np.arange(done, done := done + len(inputs))
                yield inputs, places if self.order is None else self.order[places]
