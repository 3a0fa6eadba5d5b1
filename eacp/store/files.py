"""Where the cache is, reads that cannot block, writes that happen whole or not at all, and the keys of entries."""

import errno
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from io import BufferedReader
from pathlib import Path
from typing import Any

from eacp.errors import EacpError, name_obstacle
from eacp.store.home import home
from eacp.store.objects import ObjectPath, open_bucket

Place = Path | ObjectPath
CACHE_VARIABLE = "EACP_CACHE"
LEFTOVER_PATTERN = ".*.partial"
MAKE_ROOM = "Free some space ('eacp cache prune' can) or set EACP_HOME to a larger disk, then run again"


def cache_folder() -> Place:
    named = os.environ.get(CACHE_VARIABLE) or str(local_folder())
    return open_bucket(named) if "://" in named else Path(named).expanduser().absolute()


def local_folder() -> Path:
    """For what holds on this machine only."""
    return home() / "cache"


def key_of(value: Any) -> str:
    """A name for any JSON value, which changes whenever the value does."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


def open_plain(path: Path) -> BufferedReader:
    """Open a file to read it. A pipe, which would block, or a device, which may never end, is refused unopened."""
    if kind := name_obstacle(path):
        raise OSError(errno.EINVAL, f"it is {kind}")
    return path.open("rb")


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Make the folder, and explain a failure to write in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise EacpError(f"The disk that holds {folder} is full. {MAKE_ROOM}: finished work is kept.") from error
        raise EacpError(
            f"Cannot write in {folder}: {error.strerror}. Set EACP_HOME to a folder that you can write to."
        ) from error


def remove(place: Place) -> None:
    with suppress(FileNotFoundError):
        if isinstance(place, ObjectPath):
            place.remove()
        else:
            shutil.rmtree(place) if place.is_dir() else place.unlink()


def write_atomically(path: Place, content: bytes | memoryview) -> None:
    if isinstance(path, ObjectPath):
        path.write_bytes(content)
        return
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with writing(path.parent):
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()
