"""Which rows a loader gives, in an order that its caller can know."""

import copy
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from torch.utils.data import (
    BatchSampler,
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
    default_collate,
)

# A sampler that shuffles two batches repeats its order every other time.
MOST_DRAWS = 24


class Sampling(NamedTuple):
    groups: list[Any]
    """What the data set is asked for: a list of keys for each batch, or one key where its items are batches."""
    rows: list[Any] | None = None
    """If the sampler shuffles, its keys in the order in which the caller gets them back."""
    is_repeatable: bool = True
    """Whether every pass gives the same rows."""
    keeps_batches: bool = False
    """A batch sampler of the caller's own may have matched the sizes of each batch's inputs."""


def study_sampler(loader: DataLoader[Any]) -> Sampling:
    """With a last batch that the loader would drop."""
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    if (size := loader.batch_size) is not None:
        sampler = loader.sampler
    elif type(sampler) is BatchSampler:
        sampler, size = sampler.sampler, sampler.batch_size

    def grouped(keys: list[Any]) -> list[Any]:
        return keys if size is None else [keys[start : start + size] for start in range(0, len(keys), size)]

    if isinstance(sampler, RandomSampler | SubsetRandomSampler):
        rows = _plain(range(len(sampler.data_source)) if isinstance(sampler, RandomSampler) else sampler.indices)
        return Sampling(grouped(rows), rows)
    drawn = _plain(sampler)
    if isinstance(sampler, DistributedSampler) and sampler.shuffle:
        # It shuffles anew only for each epoch, and then gives each of several processes other rows.
        return Sampling(grouped(rows := sorted(drawn)), rows, is_repeatable=sampler.num_replicas == 1)
    if isinstance(sampler, SequentialSampler) and type(loader) is DataLoader and loader.collate_fn is default_collate:
        # It only stacks the rows, so any may share a batch. In their own order they are often sorted by class.
        return Sampling(grouped(drawn), drawn)
    draws = (_plain(sampler) for _ in range(0 if isinstance(sampler, SequentialSampler) else MOST_DRAWS))
    # An empty draw comes from a sampler that can be read only once.
    if not (other := next((draw for draw in draws if draw != drawn), None)):
        return Sampling(grouped(drawn))
    rows = sorted(keys_of(drawn))
    is_repeatable = not isinstance(sampler, WeightedRandomSampler) and all(
        sorted(keys_of(draw)) == rows for draw in (other, next(draws, other), next(draws, other))
    )
    keeps_batches = bool(drawn) and isinstance(drawn[0], list)
    return Sampling(drawn if keeps_batches else grouped(rows), rows, is_repeatable, keeps_batches=keeps_batches)


def keys_of(groups: list[Any]) -> list[Any]:
    return [key for group in groups for key in (group if isinstance(group, list) else [group])]


def load_groups(loader: DataLoader[Any], groups: list[Any]) -> Iterator[Any]:
    """The loader's batches for these keys, with its workers and whatever its class adds."""
    chosen, role = _Chosen(groups), "sampler" if loader.batch_sampler is None else "batch_sampler"
    twin = loader_with(loader, **{role: chosen}, in_order=True)
    for batch in twin:
        if not chosen.was_read:  # a subclass that keeps one iterator for all epochs
            yield from DataLoader.__iter__(twin)
            return
        yield batch


def loader_with(loader: DataLoader[Any], **changes: Any) -> DataLoader[Any]:
    twin = copy.copy(loader)
    vars(twin).update(changes, persistent_workers=False, _iterator=None)
    return twin


class _Chosen(list[Any]):
    was_read = False

    def __iter__(self) -> Iterator[Any]:
        self.was_read = True
        return super().__iter__()


def _plain(keys: Iterable[Any]) -> list[Any]:
    """Without tensors and arrays, which do not compare as keys should."""
    return [_plain(key) if isinstance(key, list) else key.tolist() if hasattr(key, "tolist") else key for key in keys]
