"""The outputs of a finished pass, from the cache or the user's file, ready for the rules."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from eacp.conformal.arrays import Ints
from eacp.conformal.outputs import Outputs
from eacp.data.imageset import ImageSet
from eacp.data.savedset import SavedSet
from eacp.passes.classes import kept_indices, label_indices
from eacp.passes.plan import CachedPass
from eacp.store.entry import Entry
from eacp.store.shards import Matrix

# Up to 256 MB of logits are read once and held. More are read again for each rule, and memory stays flat.
MOST_HELD_ENTRIES = 2**26


def open_outputs(cached: CachedPass, listing: ImageSet | SavedSet) -> tuple[Outputs, Ints | None]:
    """The outputs and labels, in one order. The labels are this run's, whatever another has stored."""
    plan, classes = cached.plan, cached.plan.model.classes()
    if isinstance(listing, SavedSet):
        rows, values = np.arange(len(listing)), listing.values()
        outputs = Outputs(lambda: [values], len(listing), classes.count, listing.are_probabilities)
    else:
        rows, kept = np.array(plan.rows(listing)), kept_indices(listing, classes)
        outputs = Outputs(lambda: _read(cached, kept), len(rows), classes.count)
        if len(rows) * classes.count <= MOST_HELD_ENTRIES:
            outputs.read_chunks = list(outputs.read_chunks()).copy
    outputs.arrival = np.argsort(rows)[listing.arrival(plan.shuffle_seed)]
    labels = label_indices(listing, classes)
    return outputs, None if labels is None else np.array(labels)[rows]


def _read(cached: CachedPass, kept: list[int] | None) -> Iterator[Any]:
    for logits in Entry(cached.key or "").logits(cached.n_shards):
        yield logits if kept is None else _mask(logits, kept)


def _mask(logits: Matrix, kept: list[int]) -> Matrix:
    masked = np.full_like(logits, -np.inf)
    masked[:, kept] = logits[:, kept]
    return masked
