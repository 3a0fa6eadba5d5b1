"""Look over the cache, and remove what is damaged or no longer wanted."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from filelock import Timeout

from eacp.atomic import LEFTOVER_PATTERN
from eacp.store.entry import Description, Entry, NewerFormatError
from eacp.store.files import remove
from eacp.store.index import index_folder
from eacp.store.places import Place
from eacp.store.shards import read_shard
from eacp.store.states import read_state

Status = Literal["complete", "unfinished", "damaged", "newer format"]
# No run is likely to want an index file again after this long.
INDEX_DAYS = 30


class Overview(NamedTuple):
    entry: Entry
    description: Description | None
    status: Status
    size: int
    last_used: float


class Removal(NamedTuple):
    path: Place
    size: int


def survey() -> list[Overview]:
    """Every entry, the least recently used first. No shard is opened."""
    return sorted(map(_overview, Entry.all()), key=lambda overview: overview.last_used)


def damaged_files(overview: Overview) -> list[Place]:
    """Read all that the entry holds, and name the files that fail their digests."""
    entry = overview.entry
    if overview.status == "newer format":
        return []
    damaged = [
        *([entry.description_path] if overview.description is None else []),
        *(path for path in entry.folder.glob("part-*.parquet") if read_shard(path) is None),
        *(path for path in entry.folder.glob("_state-*") if read_state(path) is None),
    ]
    return sorted(damaged, key=str)


def prune(unwanted: Callable[[Overview], bool], *, dry_run: bool = False) -> Iterator[Removal]:
    """Remove the unwanted entries, and damaged and half-written files. Entries in use are left alone."""
    for entry in Entry.all():
        with suppress(Timeout), entry.lock(wait=False):
            overview = _overview(entry)
            if unwanted(overview) or overview.status == "damaged":
                paths = [entry.folder]
            else:
                paths = [*damaged_files(overview), *entry.folder.glob(LEFTOVER_PATTERN)]
            yield from (_remove(path, dry_run) for path in paths)


def prune_index(days: float, *, dry_run: bool = False) -> Iterator[Removal]:
    """Remove the index files that are so old. They hold the users' texts, labels and file names."""
    for folder in {index_folder(), index_folder(shared=True)}:
        cutoff, size = time.time() - days * 86400, 0
        for path in folder.glob("*"):
            with suppress(FileNotFoundError):  # a run has just renamed it
                if not days or path.stat().st_mtime < cutoff:
                    size += _remove(path, dry_run).size
        if size:
            yield Removal(folder, size)


def _overview(entry: Entry) -> Overview:
    status: Status
    try:
        description = entry.description()
        status = "damaged" if not description else "complete" if _is_complete(entry, description) else "unfinished"
    except NewerFormatError:
        description, status = None, "newer format"
    stamped = entry.description_path if description else entry.folder
    return Overview(entry, description, status, _size(entry.folder), stamped.stat().st_mtime)


def _is_complete(entry: Entry, description: Description) -> bool:
    present = {path.name for path in entry.folder.glob("*")}
    wanted = {entry.shard_path(index).name for index in range(description.n_shards)}
    return wanted <= present and (isinstance(entry.folder, Path) or entry.manifest_path.name in present)


def _size(path: Place) -> int:
    try:
        return sum(map(_size, path.glob("*"))) if path.is_dir() else path.stat().st_size
    except FileNotFoundError:  # a running pass has just renamed it
        return 0


def _remove(path: Place, dry_run: bool) -> Removal:
    removal = Removal(path, _size(path))
    if not dry_run:
        remove(path)
    return removal
