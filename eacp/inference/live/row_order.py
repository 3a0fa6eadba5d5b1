"""Which rows a loader or an iterable gives, and whether its caller can know their order."""

import inspect
import re
from collections.abc import Iterator, Sized
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    default_collate,
)

SHUFFLING = re.compile("shuffl|permut(?!e$)|randperm", re.IGNORECASE)
HOW_TO_LOAD = (
    "collate_fn",
    "num_workers",
    "worker_init_fn",
    "multiprocessing_context",
    "prefetch_factor",
    "timeout",
    "generator",
)


class LoaderRows(NamedTuple):
    keys: list[Any]
    """What the data set is asked for, in the order in which the caller gets the sets."""
    batch_size: int | None
    """None where a key stands for a whole batch."""
    may_shuffle: bool


def rows_of(loader: DataLoader[Any]) -> LoaderRows | None:
    """For torch's own loader, with one of torch's samplers that gives each row once, or with a list."""
    if type(loader).__iter__ is not DataLoader.__iter__:
        return None
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    size = None
    if type(sampler) is BatchSampler:
        sampler, size = sampler.sampler, sampler.batch_size
    kind = type(sampler)
    if kind is RandomSampler:
        return LoaderRows([*range(len(sampler.data_source))], size, may_shuffle=True)
    if kind is SubsetRandomSampler:
        return LoaderRows(_plain(sampler.indices), size, may_shuffle=True)
    if kind is DistributedSampler and sampler.shuffle:
        # Each of several processes gets other rows in each epoch.
        return LoaderRows(sorted(sampler), size, may_shuffle=True) if sampler.num_replicas == 1 else None
    if kind in (SequentialSampler, DistributedSampler, list, tuple, range, np.ndarray, Tensor):
        # If it only stacks the rows, any may share a batch. In their own order they are often sorted by class.
        return LoaderRows(_plain(sampler), size, kind is SequentialSampler and loader.collate_fn is default_collate)
    return None


def loader_like(loader: DataLoader[Any], **sampling: Any) -> DataLoader[Any]:
    """With the same data set and workers. It drops no last batch."""
    return DataLoader(loader.dataset, **sampling, **{name: getattr(loader, name) for name in HOW_TO_LOAD})


def may_reshuffle(source: Any) -> bool:
    """A second look would take a batch from a stream, so only what has a length, or speaks of shuffling, gets one."""
    if isinstance(source, Iterator) or isinstance(getattr(source, "sampler", None), SequentialSampler):
        return False
    code = getattr(getattr(source, "__iter__", None), "__code__", None)
    return isinstance(source, Sized) or any(map(SHUFFLING.search, code.co_names if code else ()))


def shuffles_inside(generator: Any) -> bool:
    """It cannot be read twice, so what its code calls and holds has to tell: a shuffle, or a loader that shuffles."""
    names, frame = generator.gi_code.co_names, generator.gi_frame
    held = [*frame.f_locals.values(), *map(frame.f_globals.get, names)] if frame else []
    # A generator expression holds not the loader, but an iterator over it.
    batching = [getattr(each, "_index_sampler", None) for each in held if not inspect.ismodule(each)]
    return (
        any(map(SHUFFLING.search, names))
        or any(isinstance(getattr(each, "sampler", each), RandomSampler | SubsetRandomSampler) for each in batching)
        or any(shuffles_inside(each) for each in held if inspect.isgenerator(each) and each is not generator)
    )


def _plain(keys: Any) -> list[Any]:
    """A data set may be a dict, in which a tensor finds no key."""
    return keys.tolist() if hasattr(keys, "tolist") else list(keys)
