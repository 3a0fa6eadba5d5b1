"""Free space, locks, and writes that appear whole or not at all."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from eacp.errors import EacpError
from eacp.store.files import MAKE_ROOM, writing

logger = logging.getLogger(__name__)

CHUNK_BYTES = 2**20
RESERVE_BYTES = 50_000_000  # Other programs, and our own databases, fail on a disk that is filled to the last byte.


def readable_size(n_bytes: int) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.1f} MB"


def nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.absolute().parents) if place.exists())


def free_bytes(folder: Path) -> int:
    return shutil.disk_usage(nearest_existing(folder)).free


def require_space(purpose: str, needed: int, folder: Path, free: int) -> None:
    if needed + RESERVE_BYTES > free:
        raise EacpError(
            f"Not enough space to {purpose}: that takes at least {readable_size(needed + RESERVE_BYTES)} on the disk "
            f"that holds {folder}, which has {readable_size(free)} free. {MAKE_ROOM}."
        )


def bytes_under(path: Path) -> int:
    """The size of a file or of all that is in a folder, and 0 if there is neither."""
    total = 0
    with suppress(OSError):  # Another run may be moving it.
        for file in path.rglob("*") if path.is_dir() else [path]:
            total += file.stat().st_size if file.is_file() else 0
    return total


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Keep other runs from working on the path. The system releases the lock if its holder dies."""
    lock = FileLock(path.with_name(f".{path.name}.lock"))
    with writing(path.parent):
        try:
            lock.acquire(blocking=False)
        except Timeout:
            logger.info("Waiting for another run, which is working on %s", path.name)
            lock.acquire()
    try:
        yield
    finally:
        lock.release()


def staging_path(target: Path) -> Path:
    """Beside the target, because a rename is atomic only within one file system."""
    return target.with_name(f".{target.name}.incomplete")


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A free path that becomes the target if all goes well. The caller holds the target's lock."""
    staging = staging_path(target)
    with writing(target.parent):
        _remove(staging)  # A killed run leaves one behind.
        try:
            yield staging
            staging.rename(target)
        finally:
            _remove(staging)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
