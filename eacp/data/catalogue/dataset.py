"""What the catalogue knows of a data set, be it one of ours or a plug-in's."""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from eacp.data.download.archive import Archive
from eacp.data.imageset import ImageSet
from eacp.errors import InputError, blaming


@dataclass(frozen=True)
class Dataset:
    name: str
    summary: str
    terms: str
    counts: Mapping[str, int | None]
    """Each part, such as ``test`` or ``fog/3``, with its published number of images. One part alone is ''."""
    locate: Callable[[Path, str], Path | None]
    """Given a folder and a part: where below it that part lies, if it does."""
    read: Callable[[str, Path, str], ImageSet]
    """Given a name, what ``locate`` found, and the part."""
    archives: Mapping[str, Archive] = field(default_factory=dict)
    """For each part, the archive that holds it."""
    default: str = "*"
    """The parts that the bare name stands for."""
    other_names: tuple[str, ...] = ()
    """What people call the folder of their copy."""
    instructions: str | None = None
    """How to get data that needs an account."""
    package: str | None = None
    """An optional package that reading needs, to be asked for before the download and not after."""


@dataclass(frozen=True)
class Part:
    dataset: Dataset
    name: str

    def __str__(self) -> str:
        return f"{self.dataset.name}/{self.name}".rstrip("/")


def first_holding(marker: str, *places: str) -> Callable[[Path, str], Path | None]:
    """A ``locate`` that tries glob patterns, with {part} filled in, for a folder that holds the marker."""

    def locate(root: Path, part: str) -> Path | None:
        for place in places:
            for folder in sorted(root.glob(place.format(part=part))) if place else [root]:
                if any(folder.glob(marker)):
                    return folder
        return None

    return locate


def dataset_from(name: str, summary: str, function: Callable[[], Iterable[Any]]) -> Dataset:
    """From a function that yields its images. Relative paths start from the folder of the function's file."""
    folder = Path(inspect.getfile(function)).absolute().parent

    def read(typed: str, root: Path, part: str) -> ImageSet:
        with blaming(
            f"The data set '{name}'", inspect.getfile(function), "It must yield (path, label) pairs, or paths."
        ):
            rows = [_row(item) for item in function()]
        if not rows:
            raise InputError(f"The data set '{name}' yielded no images. Check the paths in its plug-in.")
        labels = [label for _, label in rows]
        return ImageSet(typed, str(root), [path for path, _ in rows], labels if any(labels) else None)

    return Dataset(name, summary, "from a plug-in", {"": None}, lambda root, part: folder, read)


def _row(item: Any) -> tuple[str, str]:
    path, label = (item, None) if isinstance(item, str | os.PathLike) else item
    if label is None:
        return os.fsdecode(path), ""
    return os.fsdecode(path), str(label.item() if hasattr(label, "item") else label).strip()
