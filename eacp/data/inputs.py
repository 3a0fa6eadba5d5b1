"""Rows that a network runs on, images or texts, each known by a digest of its content."""

import hashlib
from dataclasses import dataclass, field
from typing import Any, Self

from eacp.data.listing import Listing


@dataclass(frozen=True)
class InputSet(Listing):
    batch_size: int | None = None
    skipped: list[str] = field(default_factory=list)
    """The files that were left out as unreadable."""

    def content(self, row: int) -> str:
        """The same for two rows that show the model the same thing."""
        return self.digests[row]

    @property
    def is_known_by_digests(self) -> bool:
        """Whether its rows can stand in for those of another set with the same digests and `making`."""
        return True

    def making(self) -> dict[str, Any]:
        """What else determines the model's inputs, for a cache key."""
        return {}

    def locate(self, row: int) -> str:
        """For a message."""
        return f"{self.name}, " + (f"row {self.row_numbers[row]}" if self.row_numbers else self.ids[row])

    def row_names(self) -> list[str]:
        # A file's name need not be valid UTF-8, but Parquet's text must be.
        return [name.encode(errors="backslashreplace").decode() for name in self.ids]

    def surveyed(self) -> Self:
        """With what the files themselves show, however they were listed. It needs their digests."""
        return self

    def by_content(self) -> list[int]:
        """The rows in an order that no renaming or rearranging changes."""
        return sorted(range(len(self)), key=self.content)

    def arrival(self, seed: int | None) -> list[int]:
        """The rows shuffled by the seed, whatever their names and layout; without a seed, as given."""
        if seed is None:
            return list(range(len(self)))
        keys = [hashlib.sha256(f"{seed}{lot}".encode()).digest() for lot in self._lots()]
        return sorted(range(len(self)), key=keys.__getitem__)

    def _lots(self) -> list[str]:
        return self.digests
