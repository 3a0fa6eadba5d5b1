"""A list of image files with their labels, as it stood when it was made."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Self

from eacp.data.corruptions import library_version
from eacp.data.images.decoding import DECODING_VERSION, REMEDY
from eacp.data.images.survey import DIM, find_framed, survey_depths
from eacp.data.inputs import InputSet
from eacp.errors import warn
from eacp.store.index import file_digests


@dataclass(frozen=True)
class ImageSet(InputSet):
    """Its ids are paths from the root, or absolute."""

    noun: ClassVar[str] = "image"

    framed: bool = False
    """Whether all the pictures are already resized and cropped, as ImageNet-C's are."""
    on_the_fly: bool = False
    """Whether the corruption is ours to apply, not in the files."""
    corruption_seed: int = 0
    calibration_caution: str | None = None
    stream: dict[str, str] = field(default_factory=dict)
    """For a stream, its schedule and stream_data."""
    row_conditions: list[tuple[str | None, int]] = field(default_factory=list)
    """For a stream, each row's corruption and severity."""
    framed_rows: list[bool] = field(default_factory=list)
    """Which are framed, where only some are."""
    has_deep: bool = False
    """Whether any file has more than 8 bits a channel."""
    bits: int | None = None
    """The depth of such files, in place of the one that each states."""

    def to_json(self) -> dict[str, Any]:
        """Its digest seeds the sets of a few images, so fields that ordinary images have no use for are left out."""
        rare = ("framed_rows", "has_deep", "bits")
        return {name: value for name, value in super().to_json().items() if value or name not in rare}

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
        content = f"{self.digests[row]} {self.condition(row)}" if self.stream else self.digests[row]
        return f"{content} framed" if self.framed_rows and self.framed_rows[row] else content

    def path(self, row: int) -> Path:
        return Path(self.root, self.ids[row])

    def paths(self) -> list[Path]:
        return [self.path(row) for row in range(len(self))]

    def locate(self, row: int) -> str:
        return str(self.path(row))

    @property
    def is_known_by_digests(self) -> bool:
        """A stream's rows do not say how they were corrupted, nor a mix's which were framed."""
        return not (self.stream or self.framed_rows)

    def making(self) -> dict[str, Any]:
        making: dict[str, Any] = {"framed": True} if self.framed else {}
        if self.has_deep:  # the only files whose pictures differ between the versions
            making["decoding"] = [DECODING_VERSION, self.bits]
        if self.on_the_fly:
            making["corruption"] = [self.corruption, self.severity, self.corruption_seed, library_version()]
        return making

    def with_digests(self) -> Self:
        return replace(self, digests=file_digests(self.paths(), Path(self.root), REMEDY)).surveyed()

    def surveyed(self) -> Self:
        paths = self.paths()
        depths = survey_depths(paths, self.digests, self.root)
        if DIM in depths and not self.bits:
            warn(
                f"{self.name}: {self.row_names()[depths.index(DIM)]} uses at most 14 of its 16 bits, so it looks dark. "
                "Put the camera's depth after the data's name, as in photos#12bit or photos#16bit. "
                "A monitor's folder takes no depth, so for one, save the images with 8 bits."
            )
        images = replace(self, has_deep=any(depths))
        return images if self.framed else images._with_framing(find_framed(paths))

    def by_content(self) -> list[int]:
        """Of a stream's repeats, one."""
        rows = super().by_content()
        return list({self.content(row): row for row in rows}.values()) if self.stream else rows

    def _with_framing(self, framed: list[bool]) -> Self:
        kinds = set(framed)
        return replace(self, framed=kinds == {True}, framed_rows=framed if len(kinds) > 1 else [])
