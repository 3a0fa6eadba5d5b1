"""A list of image files with their labels, as it stood when it was made."""

import hashlib
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from eacp.data.listing import Listing
from eacp.store.index import file_digests


@dataclass(frozen=True)
class ImageSet(Listing):
    """Its ids are paths from the root, or absolute."""

    framed: bool = False
    """Whether the pictures are already resized and cropped, as ImageNet-C's are."""
    on_the_fly: bool = False
    """Whether the corruption is ours to apply, not in the files."""
    corruption_seed: int = 0
    batch_size: int | None = None
    calibration_caution: str | None = None
    skipped: list[str] = field(default_factory=list)
    """The files that were left out as unreadable."""

    def path(self, row: int) -> Path:
        return Path(self.root, self.ids[row])

    def with_digests(self) -> Self:
        return replace(self, digests=file_digests([self.path(row) for row in range(len(self))], Path(self.root)))

    def by_content(self) -> list[int]:
        """The rows in an order that no renaming or rearranging of the files changes."""
        return sorted(range(len(self)), key=self.digests.__getitem__)

    def arrival(self, seed: int | None) -> list[int]:
        """The rows shuffled by the seed, whatever their names and layout; without a seed, as given."""
        if seed is None:
            return list(range(len(self)))
        keys = [hashlib.sha256(f"{seed}{digest}".encode()).digest() for digest in self.digests]
        return sorted(range(len(self)), key=keys.__getitem__)
