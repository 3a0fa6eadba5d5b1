"""The public data sets that can be named, and where each lies: in the user's own copy, or else in our download."""

import os
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from eacp.data.catalogue import imagenet, wilds
from eacp.data.catalogue.dataset import Dataset, Part
from eacp.data.download.archive import Archive
from eacp.errors import InputError, NeedsAccountError, suggest_path
from eacp.store.places import data_folder

CATALOGUE: dict[str, Dataset] = {dataset.name: dataset for dataset in (*imagenet.DATASETS, *wilds.DATASETS)}


def find_copy(part: Part, location: str | None = None) -> Path | None:
    """The part's folder. A location that was named must hold it: nothing is downloaded in its place."""
    dataset = part.dataset
    if location is None:
        return next(filter(None, (dataset.locate(root, part.name) for root in _roots(dataset))), None)
    root = Path(location).expanduser()
    if not root.is_dir():
        raise InputError(f"There is no folder {root}, the location of {dataset.name}. {suggest_path(root)}")
    if found := dataset.locate(root, part.name):
        return found
    raise InputError(
        f"{root} does not hold {part} in a known layout. If it is other data, name it by its path: ./{root.name}"
    )


def needed_download(part: Part, location: str | None = None) -> tuple[Archive, Path] | None:
    """The archive to fetch and the folder to unpack it to, or None if the part is here."""
    if find_copy(part, location):
        return None
    dataset = part.dataset
    own_copy = f"If you have a copy, set EACP_DATA to the folder that holds its folder '{dataset.name}'."
    if dataset.instructions:
        instructions = dataset.instructions.format(folder=data_folder() / dataset.name)
        raise NeedsAccountError(f"{dataset.name} needs an account. {instructions}\n{own_copy}")
    archive = dataset.archives[part.name]
    target = data_folder() / dataset.name / re.sub(r"\.(tar\.gz|tgz|tar|zip)$", "", archive.filename)
    if target.exists():
        raise InputError(f"{target} should hold {part}, but does not. Delete it to have it downloaded again.")
    return replace(archive, own_copy=archive.own_copy or own_copy), target


def _roots(dataset: Dataset) -> Iterator[Path]:
    names = {_plain(name) for name in (dataset.name, *dataset.other_names)}
    for entry in filter(None, os.environ.get("EACP_DATA", "").split(os.pathsep)):
        shelf = Path(entry).expanduser().absolute()
        if not shelf.is_dir():
            raise InputError(f"EACP_DATA names {shelf}, which is no folder. {suggest_path(shelf)}")
        yield from (folder for folder in (shelf, *sorted(shelf.glob("*/"))) if _plain(folder.name) in names)
    yield data_folder() / dataset.name


def _plain(name: str) -> str:
    return re.sub(r"[-_ ]", "", name.lower())
