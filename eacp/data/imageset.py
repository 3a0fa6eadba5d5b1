"""A list of image files with their labels, as it stood when it was made."""

import hashlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from eacp.data.images.decoding import REMEDY
from eacp.data.images.depth import describe_doubt
from eacp.data.images.survey import DEEP, ORDINARY, find_framed, survey_depths
from eacp.data.listing import Listing
from eacp.errors import warn
from eacp.store.index import file_digests


@dataclass(frozen=True)
class ImageSet(Listing):
    """Its ids are paths from the root, or absolute."""

    framed: bool = False
    """Whether all the pictures are already resized and cropped, as ImageNet-C's are."""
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
    framed_rows: list[bool] = field(default_factory=list)
    """Which are framed, where only some are."""
    has_deep: bool = False
    """Whether any file has more than 8 bits a channel."""

    def to_json(self) -> dict[str, Any]:
        """Its digest seeds the sets of a few images, so fields that ordinary images have no use for are left out."""
        return {name: value for name, value in vars(self).items() if value or name not in ("framed_rows", "has_deep")}

    def take(self, rows: Sequence[int]) -> Self:
        conditions = self.row_conditions and [self.row_conditions[row] for row in rows]
        taken = replace(super().take(rows), row_conditions=conditions)
        return taken._with_framing([self.framed_rows[row] for row in rows]) if self.framed_rows else taken

    def is_framed(self, row: int) -> bool:
        return self.framed_rows[row] if self.framed_rows else self.framed

    def condition(self, row: int) -> tuple[str | None, int]:
        corruption, severity = self.row_conditions[row] if self.stream else (self.corruption, self.severity)
        return corruption, severity

    def content(self, row: int) -> str:
        """The same for two rows that show the model the same picture."""
        content = f"{self.digests[row]} {self.condition(row)}" if self.stream else self.digests[row]
        return f"{content} framed" if self.framed_rows and self.framed_rows[row] else content

    def path(self, row: int) -> Path:
        return Path(self.root, self.ids[row])

    def paths(self) -> list[Path]:
        return [self.path(row) for row in range(len(self))]

    def row_names(self) -> list[str]:
        # A file's name need not be valid UTF-8, but Parquet's text must be.
        return [name.encode(errors="backslashreplace").decode() for name in self.ids]

    def with_digests(self) -> Self:
        return replace(self, digests=file_digests(self.paths(), Path(self.root), REMEDY)).surveyed()

    def surveyed(self) -> Self:
        """With what the files themselves show, however they were listed. It needs their digests."""
        paths, files_by_bits = self.paths(), defaultdict(list)
        depths = survey_depths(paths, self.digests, self.root)
        for name, bits in dict(zip(self.row_names(), depths, strict=True)).items():
            if bits not in (ORDINARY, DEEP):
                files_by_bits[bits].append(name)
        # Values up to 255 are in doubt only beside deeper ones, as they may then be dark frames of the same camera.
        if files_by_bits.keys() - {8}:
            warn(f"{self.name}: {describe_doubt(files_by_bits)}")
        images = replace(self, has_deep=any(depths))
        return images if self.framed else images._with_framing(find_framed(paths))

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

    def _with_framing(self, framed: list[bool]) -> Self:
        kinds = set(framed)
        return replace(self, framed=kinds == {True}, framed_rows=framed if len(kinds) > 1 else [])
