"""What a pass is, and the cache key that follows from it."""

import math
from dataclasses import dataclass, field
from typing import Any

from eacp.adaptation import FROZEN
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.rules.settings import ProtocolName
from eacp.data.imageset import ImageSet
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
        return f"{self.model.name}{'' if self.is_frozen else ' + ' + self.adapter} on {self.data.name}"

    @property
    def is_frozen(self) -> bool:
        return self.adapter == FROZEN

    def rows(self, images: ImageSet) -> list[int]:
        """The images in the order in which they are run and stored."""
        return images.by_content() if self.is_frozen else images.arrival(self.shuffle_seed)

    def resolved_settings(self) -> AdapterSettings:
        return self.settings.resolve(self.model.card().classes.count, self.protocol)

    def recipe(self, images: ImageSet) -> dict[str, Any]:
        """All that determines the logits, and nothing else: no names, labels, α or rule."""
        recipe = self.model.card().identity() | {
            "images": key_of([images.digests[row] for row in self.rows(images)]),
            "precision": self.precision,
        }
        if not self.is_frozen:
            settings = self.resolved_settings().model_dump(mode="json")
            recipe["adapter"] = {"name": self.adapter, "batch_size": self.batch_size, **settings}
        return recipe

    def shard_rows(self, n_rows: int) -> int:
        """A whole number of batches, so that an adapter can resume between two."""
        rows = min(max(n_rows / SHARDS_WANTED, FEWEST_SHARD_ROWS), MOST_SHARD_ROWS)
        unit = FEWEST_SHARD_ROWS if self.is_frozen else self.batch_size
        return math.ceil(rows / unit) * unit


@dataclass(frozen=True)
class CachedPass:
    """A pass whose outputs are all in the cache."""

    plan: Pass
    key: str
    n_shards: int
    n_classes: int
    counts: dict[str, int]
    rows_computed: int
    """How many rows this run had to compute."""
