"""What a pass is, and the cache key that follows from it."""

import math
from dataclasses import dataclass, field
from typing import Any

from eacp.adaptation import ADAPTERS, FROZEN
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.rules.settings import ProtocolName
from eacp.data.corruptions import library_version
from eacp.data.imageset import ImageSet
from eacp.data.listing import Listing
from eacp.passes.classes import kept_indices
from eacp.references import DataRef, ModelRef
from eacp.store.files import key_of

# Small enough that a kill costs little and memory stays flat; large enough that files stay few.
FEWEST_SHARD_ROWS, MOST_SHARD_ROWS, SHARDS_WANTED = 256, 4096, 16


@dataclass(frozen=True)
class Pass:
    model: ModelRef
    data: DataRef
    precision: str
    batch_size: int = 64
    shuffle_seed: int | None = 0
    """None takes the images as given."""
    adapter: str = FROZEN
    settings: AdapterSettings = field(default_factory=AdapterSettings)
    protocol: ProtocolName = "default"

    def __str__(self) -> str:
        if self.data.is_saved:
            return self.data.name
        return f"{self.model.name}{'' if self.is_frozen else ' + ' + self.adapter} on {self.data.name}"

    @property
    def is_frozen(self) -> bool:
        return self.adapter == FROZEN

    def rows(self, images: ImageSet) -> list[int]:
        """The images in the order in which they are run and stored."""
        return images.by_content() if self.is_frozen else images.arrival(self.shuffle_seed)

    def resolved_settings(self, images: Listing) -> AdapterSettings:
        return self.settings.resolve(len(images.kept_classes or ()) or self.model.classes().count, self.protocol)

    def heeded_settings(self, images: Listing) -> dict[str, Any]:
        names = () if self.is_frozen else ADAPTERS[self.adapter].settings
        return self.resolved_settings(images).model_dump(mode="json", include=set(names))

    def recipe(self, images: ImageSet) -> dict[str, Any]:
        """All that determines the logits, and nothing else: no names, labels, α or rule."""
        recipe = self.model.card().identity() | {
            "images": key_of([images.digests[row] for row in self.rows(images)]),
            "precision": self.precision,
        }
        if images.framed:
            recipe["framed"] = True
        if images.on_the_fly:
            recipe["corruption"] = [images.corruption, images.severity, images.corruption_seed, library_version()]
        if not self.is_frozen:
            settings = self.heeded_settings(images)
            if kept := kept_indices(images, self.model.classes()):
                settings["kept_classes"] = key_of(kept)
            recipe["adapter"] = {"name": self.adapter, "batch_size": self.batch_size, **settings}
        return recipe

    def shard_rows(self, n_rows: int) -> int:
        """A whole number of batches, so that an adapter can resume between two."""
        rows = min(max(n_rows / SHARDS_WANTED, FEWEST_SHARD_ROWS), MOST_SHARD_ROWS)
        unit = FEWEST_SHARD_ROWS if self.is_frozen else self.batch_size
        return math.ceil(rows / unit) * unit


@dataclass(frozen=True)
class CachedPass:
    """A pass whose outputs are all in the cache, or were saved by the user and have no key."""

    plan: Pass
    key: str | None = None
    n_shards: int = 0
    counts: dict[str, int] = field(default_factory=dict)
    rows_computed: int = 0
    """How many rows this run had to compute."""
