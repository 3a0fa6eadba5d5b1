"""A data set from a plain function, which yields its images."""

import inspect
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from eacp.data.catalogue.entry import Dataset
from eacp.data.imageset import ImageSet
from eacp.errors import InputError, blaming


def dataset_from(name: str, summary: str, function: Callable[[], Iterable[Any]]) -> Dataset:
    """Relative paths start from the folder of the function's file."""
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
