"""The cached engine: a network runs once for each data and adapter, and its outputs are read back from Parquet.

A user's file of saved outputs is a pass that is finished already.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import numpy as np

from eacp.adaptation import ADAPTERS, FROZEN, report_counts
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.arrays import Ints
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.base import ProtocolName
from eacp.conformal.strata import read_groups
from eacp.data.inputs import InputSet
from eacp.data.progress import Progress, no_progress
from eacp.data.saved import SavedSet
from eacp.inference.cached.filling import cache_pass
from eacp.inference.cached.passes import CachedPass, Pass
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.inference.fit import column_order, kept_indices, label_indices
from eacp.models.hardware import Hardware
from eacp.store.entry import Entry
from eacp.store.shards import Matrix
from eacp.store.spool import Spool

# Up to 256 MB of logits are held. More are read again for each rule, from a spool: Parquet is ten times as slow.
MOST_HELD_ENTRIES = 2**26


@dataclass(frozen=True)
class CachedEngine:
    model: ModelRef
    hardware: Hardware
    batch_size: int
    shuffle_seed: int | None
    adaptation: AdapterSettings
    protocol: ProtocolName
    clean: DataRef | None
    """The calibration data, from which some adapters learn what matters."""
    progress: Progress = no_progress
    computed: list[CachedPass] = field(default_factory=list, init=False)

    def has_rows(self, data: DataRef, count: int) -> bool:
        return len(data.listing()) >= count

    def run(self, data: DataRef, adapters: Sequence[str]) -> dict[str, Outputs]:
        return {adapter: open_pass(self.compute(data, adapter)).outputs for adapter in adapters}

    def plan(self, data: DataRef, adapter: str) -> Pass:
        clean = self.clean if adapter != FROZEN and ADAPTERS[adapter].needs_fisher else None
        chosen = (self.batch_size, self.shuffle_seed, adapter, self.adaptation, self.protocol)
        return Pass(self.model, data, self.hardware.precision, *chosen, clean)

    def compute(self, data: DataRef, adapter: str) -> CachedPass:
        cached = cache_pass(self.plan(data, adapter), self.hardware, self.progress)
        report_counts(cached.counts, str(cached.plan), adapter)
        self.computed.append(cached)
        return cached


class Opened(NamedTuple):
    listing: InputSet | SavedSet
    outputs: Outputs
    labels: Ints | None
    """In the outputs' order. They are this run's, whatever another has stored."""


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
    outputs.batch_size, outputs.places, outputs.origin = plan.batch_size, rows, plan.origin()
    outputs.groups = None if listing.groups is None else read_groups(listing.groups, len(listing))[rows]
    labels = label_indices(listing, plan.model)
    return Opened(listing, outputs, None if labels is None else np.array(labels)[rows])


def _from_cache(cached: CachedPass, listing: InputSet) -> tuple[Outputs, Ints]:
    entry, classes = Entry(cached.key or ""), cached.plan.model.classes()
    stored, kept = cached.plan.rows(listing), kept_indices(listing, classes)
    allowed = None if kept is None else np.isin(np.arange(classes.count), kept)
    spool, n_entries = Spool(), len(stored) * classes.count
    is_held = n_entries <= MOST_HELD_ENTRIES
    is_spooled = not is_held and spool.reserve(n_entries * np.float32().nbytes)

    def decode(index: int) -> Matrix:
        logits = entry.matrix("logits", index)
        logits = logits if allowed is None else np.where(allowed, logits, -np.inf)
        if is_spooled:
            spool.add(index, logits)
        return logits

    def read_chunks() -> Iterator[Matrix]:
        return (spool[index] if index in spool else decode(index) for index in range(cached.n_shards))

    @cache
    def read_features() -> Matrix | None:
        features = np.concatenate(list(entry.matrices("features", cached.n_shards)))
        return features if features.size else None

    outputs = Outputs(read_chunks, len(stored), classes.count, read_features=read_features, allowed=allowed)
    if is_held:
        outputs.read_chunks = list(read_chunks()).copy
    if len(stored) == len(listing):
        return outputs, np.array(stored)
    # A picture that a stream drew twice was run once.
    position_of = {listing.content(row): position for position, row in enumerate(stored)}
    positions = np.array([position_of[listing.content(row)] for row in range(len(listing))])
    rows = np.argsort(positions, kind="stable")
    return outputs.take(positions[rows]), rows
