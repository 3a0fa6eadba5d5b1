"""Batches from whatever a caller has: a tensor, a data set, a loader or any iterable."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, RandomSampler

from eacp.conformal.arrays import Ints
from eacp.errors import InputError

INPUT_KEYS = ("pixel_values", "image", "images", "inputs", "x")
LABEL_KEYS = ("labels", "label", "target", "targets", "y")


def shuffled_order(data: Any, seed: int) -> Ints | None:
    """An order for the rows, if it is ours to choose."""
    rows = _indexable(data)
    return None if rows is None else np.random.default_rng(seed).permutation(len(rows))


def read_batches(data: Any, batch_size: int, order: Ints | None = None) -> Iterator[tuple[Tensor, Any]]:
    """Inputs, and labels if there are any, in the order given or else the data's own."""
    if (rows := _indexable(data)) is not None:
        options: dict[str, Any] = {"batch_size": batch_size}
        if isinstance(data, DataLoader):
            options = {name: getattr(data, name) for name in ("batch_size", "collate_fn", "num_workers", "pin_memory")}
        data = DataLoader(rows, sampler=range(len(rows)) if order is None else order.tolist(), **options)
    elif not isinstance(data, Iterable) or isinstance(data, str):
        raise InputError(f"Cannot take batches from a {type(data).__name__}. Pass a tensor, data set or loader.")
    return map(_split, data)


def _indexable(data: Any) -> Any:
    if isinstance(data, DataLoader):
        # Left to shuffle itself, it would give sets in an order that no one can know.
        return data.dataset if isinstance(data.sampler, RandomSampler) else None
    is_map = isinstance(data, Dataset) and not isinstance(data, Iterable)
    return data if is_map or isinstance(data, Tensor | np.ndarray) else None


def _split(batch: Any) -> tuple[Tensor, Any]:
    inputs, labels = batch, None
    if isinstance(batch, Mapping):
        inputs, labels = (next((batch[key] for key in keys if key in batch), None) for keys in (INPUT_KEYS, LABEL_KEYS))
    elif isinstance(batch, tuple | list):
        inputs, labels = (batch[index] if index < len(batch) else None for index in range(2))
    if not isinstance(inputs, Tensor | np.ndarray):
        raise InputError(
            f"A batch holds a {type(inputs).__name__} where the inputs belong. Preprocess them into tensors, "
            f"and pass batches of inputs, (inputs, labels), or a dict with one of {', '.join(INPUT_KEYS)}."
        )
    return torch.as_tensor(inputs), labels
