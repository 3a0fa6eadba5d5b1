"""A list of image files with their labels, as it stood when it was made."""

import hashlib
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from eacp.store.index import file_digests


@dataclass(frozen=True)
class ImageSet:
    name: str
    root: str
    ids: list[str]
    """Paths from the root."""
    labels: list[str] | None
    """As the user wrote them: what they mean depends on the model."""
    labelled_by_folder: bool = False
    corruption: str | None = None
    severity: int = 0
    digests: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.ids)

    def path(self, row: int) -> Path:
        return Path(self.root, self.ids[row])

    def sample(self, size: int | None, seed: int) -> "ImageSet":
        """At most this many images, at random: the first of a folder are often all of one class."""
        if size is None or size >= len(self):
            return self
        by_name = sorted(range(len(self)), key=self.ids.__getitem__)
        rows = sorted(by_name[i] for i in np.random.default_rng(seed).permutation(len(self))[:size])
        labels = self.labels and [self.labels[row] for row in rows]
        return replace(self, ids=[self.ids[row] for row in rows], labels=labels)

    def with_digests(self) -> "ImageSet":
        return replace(self, digests=file_digests([self.path(row) for row in range(len(self))], Path(self.root)))

    def by_content(self) -> list[int]:
        """The rows in an order that no renaming or rearranging of the files changes."""
        return sorted(range(len(self)), key=self.digests.__getitem__)

    def arrival(self, seed: int | None) -> list[int]:
        """The rows shuffled by the seed, whatever their names and layout; without a seed, as given."""
        if seed is None:
            return list(range(len(self)))
        return sorted(range(len(self)), key=lambda row: hashlib.sha256(f"{seed}{self.digests[row]}".encode()).digest())
