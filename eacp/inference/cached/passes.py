"""What a pass is, and the cache key that follows from it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

from eacp.adaptation import ADAPTERS, FROZEN, describe_adapter, heeded_settings, resolve_settings, with_model_rate
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.origin import Origin
from eacp.conformal.rules.base import ProtocolName
from eacp.data.inputs import InputSet
from eacp.data.listing import Listing
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.inference.fit import kept_indices
from eacp.store.index import key_of

# Small enough that a kill costs little and memory stays flat; large enough that files stay few.
FEWEST_SHARD_ROWS, MOST_SHARD_ROWS, SHARDS_WANTED = 256, 4096, 16
# A text model sorts what it is given by length, so the more it gets, the less padding it computes.
TEXTS_AT_ONCE = 512


def pass_title(model: str, adapter: str, data: str) -> str:
    return f"{model}{'' if adapter == FROZEN else ' + ' + adapter} on {data}"


@dataclass(frozen=True)
class Pass:
    model: ModelRef
    data: DataRef
    precision: str
    batch_size: int = 64
    shuffle_seed: int | None = 0
    """None takes the rows as given."""
    adapter: str = FROZEN
    settings: AdapterSettings = field(default_factory=AdapterSettings)
    protocol: ProtocolName = "default"
    clean: DataRef | None = None
    """The data without shift from which the adapter takes its Fisher information, if it needs that."""
    shares_pictures: bool = False
    """Whether another pass over the same images comes just before or after."""

    def __post_init__(self) -> None:
        if self.adapter in ADAPTERS and self.model.card_key:
            settings = with_model_rate(self.adapter, self.settings, is_transformer=self.model.card().is_transformer)
            object.__setattr__(self, "settings", settings)

    def __str__(self) -> str:
        if self.data.is_saved:
            return self.data.name
        return pass_title(self.model.name, self.adapter, self.data.name)

    @property
    def is_frozen(self) -> bool:
        return self.adapter == FROZEN

    def rows(self, listing: InputSet) -> list[int]:
        """The rows in the order in which they are run and stored."""
        return listing.by_content() if self.is_frozen else listing.arrival(self.shuffle_seed)

    def resolved_settings(self, listing: Listing) -> AdapterSettings:
        return resolve_settings(self.adapter, self.settings, self._n_classes(listing), self.protocol)

    def heeded_settings(self, listing: Listing) -> dict[str, Any]:
        return heeded_settings(self.adapter, self.settings, self._n_classes(listing), self.protocol)

    def origin(self) -> Origin:
        adapter = describe_adapter(
            self.adapter, self.settings, self.model.classes().count, self.protocol, self.batch_size
        )
        return replace(self.model.origin(None if self.data.is_saved else self.precision), adapter=adapter)

    def recipe(self, listing: InputSet) -> dict[str, Any]:
        """All that determines the logits, and nothing else: no names, labels, α or rule."""
        recipe = self._inputs(listing, self.rows(listing))
        if not self.is_frozen:
            settings = self.heeded_settings(listing)
            if kept := kept_indices(listing, self.model.classes()):
                settings["kept_classes"] = key_of(kept)
            if self.clean:
                settings["fisher"] = self.fisher_key(self.clean.inputs())
            if code := ADAPTERS[self.adapter].code_digest:
                settings["code"] = code
            recipe["adapter"] = {"name": self.adapter, "batch_size": self.batch_size, **settings}
        return recipe

    def fisher_rows(self, clean: InputSet) -> list[int]:
        return clean.arrival(seed=0)[: self.settings.fisher_images]

    def fisher_key(self, clean: InputSet) -> str:
        blend = self.resolved_settings(clean).blend
        return key_of(["fisher", self._inputs(clean, self.fisher_rows(clean)), self.batch_size, blend])

    def batches(self, rows: list[int]) -> list[list[int]]:
        size = TEXTS_AT_ONCE if self.is_frozen and self.data.is_text else self.batch_size
        return [rows[start : start + size] for start in range(0, len(rows), size)]

    def shard_rows(self, n_rows: int) -> int:
        """A whole number of batches, so that an adapter can resume between two."""
        rows = min(max(n_rows / SHARDS_WANTED, FEWEST_SHARD_ROWS), MOST_SHARD_ROWS)
        unit = FEWEST_SHARD_ROWS if self.is_frozen else self.batch_size
        return math.ceil(rows / unit) * unit

    def _n_classes(self, listing: Listing) -> int:
        return len(listing.kept_classes or ()) or self.model.classes().count

    def _inputs(self, listing: InputSet, rows: list[int]) -> dict[str, Any]:
        inputs = self.model.card().identity()
        inputs |= {"images": key_of([listing.content(row) for row in rows]), "precision": self.precision}
        return inputs | listing.making()


@dataclass(frozen=True)
class CachedPass:
    """A pass whose outputs are all in the cache, or were saved by the user and have no key."""

    plan: Pass
    key: str | None = None
    n_shards: int = 0
    counts: dict[str, int] = field(default_factory=dict, hash=False)
    rows_computed: int = 0
    """How many rows this run had to compute."""
    is_new: bool = False
    """Whether this run began the entry."""
    n_cut: int | None = None
    """Of texts, how many were longer than the model's limit."""
