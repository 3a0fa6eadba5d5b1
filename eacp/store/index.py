"""Keys, and the small facts kept under them that are slow to find out: file digests, listings, descriptions of models.

Every fact can be worked out again, so a file that is damaged or of another version counts as absent.
"""

import hashlib
import json
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from eacp.errors import CacheError, InputError, name_obstacle
from eacp.store.files import open_plain, write_atomically
from eacp.store.places import Place, cache_folder, local_folder
from eacp.store.spool import Spool

INDEX_VERSION = 2
# A file can change twice within one tick of its clock, so a time stamp this fresh proves nothing.
SETTLING_NANOSECONDS = 2 * 10**9
# This process's copies of what it has handed on or been handed. Pruning cannot take them, and they end with it.
_held = Spool()


def key_of(value: Any) -> str:
    """A name for any JSON value, which changes whenever the value does."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def index_folder(*, shared: bool = False) -> Place:
    """This machine's, or the one for all that use the cache. Without EACP_CACHE they are the same."""
    return (cache_folder() if shared else local_folder()) / "index"


def recall(key: str, *, shared: bool = False) -> Any:
    path = index_folder(shared=shared) / f"{key}.json"
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_bytes())
        if stored["version"] == INDEX_VERSION and stored["digest"] == key_of(stored["value"]):
            return stored["value"]
    return None


def remember(key: str, value: Any, *, shared: bool = False) -> None:
    stored = {"version": INDEX_VERSION, "digest": key_of(value), "value": value}
    write_atomically(index_folder(shared=shared) / f"{key}.json", json.dumps(stored).encode())


def deposit(value: Any) -> str:
    """Store a value under its own key, which a task can hand on in its place, even to another machine."""
    key = key_of(value)
    if recall(key, shared=True) is None:
        remember(key, value, shared=True)
    else:
        with suppress(OSError):  # another user's file, in a shared cache
            (index_folder(shared=True) / f"{key}.json").touch()  # so that pruning by age spares it
    _hold(key, value)
    return key


def withdraw(key: str) -> Any:
    if key in _held:
        return json.loads(_held[key].tobytes())
    if (value := recall(key, shared=True)) is None:
        raise CacheError(
            f"{index_folder(shared=True)} was cleared during this run, or is not shared with this machine. "
            "Run again: finished work is kept."
        )
    _hold(key, value)
    return value


def _hold(key: str, value: Any) -> None:
    if key not in _held and _held.reserve(len(encoded := json.dumps(value).encode())):
        _held.add(key, np.frombuffer(encoded, np.uint8))


def stamp_of(path: Path) -> list[int]:
    """Changes whenever the file does. The change time catches a copy that restores the modification time."""
    stat = path.stat()
    return [stat.st_mtime_ns, stat.st_ctime_ns, stat.st_size, stat.st_ino]


def file_digests(paths: Sequence[Path], group: Path, remedy: str = "Check the file.") -> list[str]:
    """Each file's SHA-256. Files are read only if they changed since the last call for this group."""
    memory_key = key_of(["digests", str(group.absolute())])
    known: dict[str, list[Any]] = recall(memory_key) or {}
    settled = time.time_ns() - SETTLING_NANOSECONDS
    digests, learned = [], {}
    for path in paths:
        try:
            stamp = stamp_of(path)
            *known_stamp, digest = known.get(str(path), [None])
            if known_stamp != stamp:
                with open_plain(path) as file:
                    digest = hashlib.file_digest(file, "sha256").hexdigest()
                if max(stamp[:2]) < settled:
                    learned[str(path)] = [*stamp, digest]
        except OSError as error:
            cause = f"it is {kind}" if (kind := name_obstacle(path)) else error.strerror
            raise InputError(f"Cannot read {path}: {cause}. {remedy}") from error
        digests.append(digest)
    if learned:
        remember(memory_key, known | learned)
    return digests
