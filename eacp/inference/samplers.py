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
    dropped: int = 0
    keeps_batches: bool = False
    """A batch sampler of the caller's own may have matched the sizes of each batch's inputs."""
    is_seeded_shuffle: bool = False


def study_sampler(loader: DataLoader[Any]) -> Sampling:
    sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    size, drops = loader.batch_size, loader.drop_last
    if size is not None:
        sampler = loader.sampler
    elif type(sampler) is BatchSampler:
        sampler, size, drops = sampler.sampler, sampler.batch_size, sampler.drop_last

    def grouped(keys: list[Any]) -> list[Any]:
        return keys if size is None else [keys[start : start + size] for start in range(0, len(keys), size)]

    if isinstance(sampler, RandomSampler | SubsetRandomSampler):
        rows = _plain(range(len(sampler.data_source)) if isinstance(sampler, RandomSampler) else sampler.indices)
        return Sampling(grouped(rows), rows)
    drawn = _plain(sampler)
    draws = (_plain(sampler) for _ in range(0 if isinstance(sampler, SequentialSampler) else MOST_DRAWS))
    # An empty draw comes from a sampler that can be read only once.
    if not (other := next((draw for draw in draws if draw != drawn), None)):
        dropped = len(drawn) % size if size and drops else 0
        shuffles = isinstance(sampler, DistributedSampler) and sampler.shuffle
        return Sampling(grouped(drawn[: len(drawn) - dropped]), dropped=dropped, is_seeded_shuffle=shuffles)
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
    twin = copy.copy(loader)
    vars(twin).update({role: chosen, "in_order": True, "persistent_workers": False, "_iterator": None})
    for batch in twin:
        if not chosen.was_read:  # a subclass that keeps one iterator for all epochs
            yield from DataLoader.__iter__(twin)
            return
        yield batch


class _Chosen(list[Any]):
    was_read = False

    def __iter__(self) -> Iterator[Any]:
        self.was_read = True
        return super().__iter__()


def _plain(keys: Iterable[Any]) -> list[Any]:
    """Without tensors and arrays, which do not compare as keys should."""
    return [_plain(key) if isinstance(key, list) else key.tolist() if hasattr(key, "tolist") else key for key in keys]
