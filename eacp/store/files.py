"""Writes that happen whole or not at all, and the keys that name what is written."""

import errno
import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from eacp.errors import EacpError

LEFTOVER_PATTERN = ".*.partial"
MAKE_ROOM = "Free some space ('eacp cache prune' can) or set EACP_HOME to a larger disk, then run again"


class CacheError(EacpError):
    """The cache cannot be read or written."""


def key_of(value: Any) -> str:
    """A name for any JSON value, which changes whenever the value does."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:24]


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


def write_atomically(path: Path, content: bytes | memoryview) -> None:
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
