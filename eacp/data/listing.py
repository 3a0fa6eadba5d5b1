"""What every kind of data has: a row for each example, with its name and perhaps its label."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

HALVES = ("calibration", "test")
VALIDATION_NAME = re.compile(r"ILSVRC2012_val_(\d{8})")


@dataclass(frozen=True)
class Listing:
    name: str
    root: str
    """The folder of the images, or the file of saved outputs."""
    ids: list[str]
    labels: list[str] | None
    """As the user wrote them: what they mean depends on the model."""
    labelled_by_folder: bool = False
    row_numbers: list[int] = field(default_factory=list)
    """Where each example stands in the user's table, if it came from one."""
    faults: list[str] = field(default_factory=list)
    """What is wrong with that table, kept to be reported together with its unknown labels."""
    digests: list[str] = field(default_factory=list)
    corruption: str | None = None
    severity: int = 0
    kept_classes: list[str] | None = None
    """The WordNet ids among which to predict, where the data has only some of the model's classes."""
    n_classes: int | None = None
    """The number of classes that the model must have, where the labels alone cannot show it."""

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: Sequence[int]) -> Self:
        return replace(
            self,
            ids=[self.ids[row] for row in rows],
            labels=self.labels and [self.labels[row] for row in rows],
            row_numbers=self.row_numbers and [self.row_numbers[row] for row in rows],
            digests=self.digests and [self.digests[row] for row in rows],
        )

    def sample(self, size: int | None, seed: int) -> Self:
        """At most this many rows, at random: the first of a folder are often all of one class."""
        if size is None or size >= len(self):
            return self
        by_name = self.by_origin()
        return self.take(sorted(by_name[i] for i in np.random.default_rng(seed).permutation(len(self))[:size]))

    def half(self, which: str, seed: int) -> Self:
        """A coin toss for each row, which falls the same way for every copy of a validation image."""
        tosses = (
            hashlib.sha256(f"{seed} {origin}".encode(errors="replace")).digest()[0] % 2 for origin in self.origins()
        )
        return self.take([row for row, toss in enumerate(tosses) if HALVES[toss] == which])

    def by_origin(self) -> list[int]:
        """The rows in an order that is the same in every layout."""
        return sorted(range(len(self)), key=self.origins().__getitem__)

    def origins(self) -> list[str]:
        """A name for each row that ImageNet's validation images keep in every layout, and in ImageNet-C."""
        return [found[0] if (found := VALIDATION_NAME.search(name)) else name for name in self.ids]
