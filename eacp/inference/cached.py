"""The outputs of a finished pass, from the cache or the user's file, ready for the rules."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from eacp.conformal.arrays import Ints
from eacp.conformal.outputs import Outputs
from eacp.data.imageset import ImageSet
from eacp.data.saved import SavedSet
from eacp.inference.fit import column_order, kept_indices, label_indices
from eacp.inference.plan import CachedPass
from eacp.store.entry import Entry
from eacp.store.shards import Matrix

# Up to 256 MB of logits are read once and held. More are read again for each rule, and memory stays flat.
MOST_HELD_ENTRIES = 2**26


class Opened(NamedTuple):
    listing: ImageSet | SavedSet
    outputs: Outputs
    labels: Ints | None
    """In the outputs' order. They are this run's, whatever another has stored."""
    rows: Ints
    """For each row of the outputs, its row in the listing."""


def open_pass(cached: CachedPass) -> Opened:
    plan, classes, listing = cached.plan, cached.plan.model.classes(), cached.plan.data.listing()
    if isinstance(listing, SavedSet):
        rows, values = np.arange(len(listing)), listing.values()
        if order := column_order(listing, plan.model):
            values = values[:, order]
        outputs = Outputs(lambda: [values], len(listing), classes.count, listing.are_probabilities)
        outputs.read_features = cache(listing.features)
    else:
        outputs, rows = _from_cache(cached, listing)
    outputs.arrival = np.argsort(rows)[listing.arrival(plan.shuffle_seed)]
    labels = label_indices(listing, plan.model)
    return Opened(listing, outputs, None if labels is None else np.array(labels)[rows], rows)


def _from_cache(cached: CachedPass, images: ImageSet) -> tuple[Outputs, Ints]:
    entry, classes = Entry(cached.key or ""), cached.plan.model.classes()
    stored, kept = cached.plan.rows(images), kept_indices(images, classes)
    allowed = None if kept is None else np.isin(np.arange(classes.count), kept)

    def read_chunks() -> Iterator[Matrix]:
        for logits in entry.matrices("logits", cached.n_shards):
            yield logits if allowed is None else np.where(allowed, logits, -np.inf)

    @cache
    def read_features() -> Matrix | None:
        features = np.concatenate(list(entry.matrices("features", cached.n_shards)))
        return features if features.size else None

    outputs = Outputs(read_chunks, len(stored), classes.count, read_features=read_features, allowed=allowed)
    if len(stored) * classes.count <= MOST_HELD_ENTRIES:
        outputs.read_chunks = list(read_chunks()).copy
    if len(stored) == len(images):
        return outputs, np.array(stored)
    # A picture that a stream drew twice was run once.
    position_of = {images.content(row): position for position, row in enumerate(stored)}
    positions = np.array([position_of[images.content(row)] for row in range(len(images))])
    rows = np.argsort(positions, kind="stable")
    return outputs.take(positions[rows]), rows
