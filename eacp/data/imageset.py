"""A list of image files with their labels, as it stood when it was made."""

import hashlib
from collections.abc import Sequence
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
    stream: dict[str, str] = field(default_factory=dict)
    """For a stream, its schedule and stream_data."""
    row_conditions: list[tuple[str | None, int]] = field(default_factory=list)
    """For a stream, each row's corruption and severity."""

    def take(self, rows: Sequence[int]) -> Self:
        conditions = self.row_conditions and [self.row_conditions[row] for row in rows]
        return replace(super().take(rows), row_conditions=conditions)

    def condition(self, row: int) -> tuple[str | None, int]:
        corruption, severity = self.row_conditions[row] if self.stream else (self.corruption, self.severity)
        return corruption, severity

    def content(self, row: int) -> str:
        """The same for two rows that show the model the same picture."""
        return f"{self.digests[row]} {self.condition(row)}" if self.stream else self.digests[row]

    def path(self, row: int) -> Path:
        return Path(self.root, self.ids[row])

    def row_names(self) -> list[str]:
        # A file's name need not be valid UTF-8, but Parquet's text must be.
        return [name.encode(errors="backslashreplace").decode() for name in self.ids]

    def with_digests(self) -> Self:
        return replace(self, digests=file_digests([self.path(row) for row in range(len(self))], Path(self.root)))

    def by_content(self) -> list[int]:
        """The rows in an order that no renaming or rearranging of the files changes; of a stream's repeats, one."""
        rows = sorted(range(len(self)), key=self.content)
        return list({self.content(row): row for row in rows}.values()) if self.stream else rows

    def arrival(self, seed: int | None) -> list[int]:
        """The rows shuffled by the seed, whatever their names and layout; without a seed, as given."""
        if seed is None:
            return list(range(len(self)))
        keys = [hashlib.sha256(f"{seed}{digest}".encode()).digest() for digest in self.digests]
        return sorted(range(len(self)), key=keys.__getitem__)
