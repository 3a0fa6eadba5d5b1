"""Safe use of a disk: reads that cannot block, writes that happen whole or not at all, locks, and free space."""

import errno
import logging
import shutil
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from io import BufferedReader
from pathlib import Path

from eacp.atomic import replacing
from eacp.errors import EacpError, InputError, name_obstacle
from eacp.store.places import ObjectPath, Place
from eacp.store.privacy import keep_private

logger = logging.getLogger(__name__)

MAKE_ROOM = "Free some space ('eacp cache prune' can) or set EACP_HOME to a larger disk, then run again"
DISK_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
CHUNK_BYTES = 2**20
RESERVE_BYTES = 50_000_000  # Other programs, and our own databases, fail on a disk that is filled to the last byte.


def open_plain(path: Path) -> BufferedReader:
    """Open a file to read it. A pipe, which would block, or a device, which may never end, is refused unopened."""
    if kind := name_obstacle(path):
        raise OSError(errno.EINVAL, f"it is {kind}")
    return path.open("rb")


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Make the folder, keep what is ours private, and explain a failure to write in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        keep_private(folder)
        yield
        keep_private(folder)
    except OSError as error:
        if error.errno in DISK_FULL:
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
    with writing(path.parent), replacing(path) as draft:
        draft.write_bytes(content)


@contextmanager
def holding(lock_file: Path, work: str, *, wait: bool = True) -> Iterator[None]:
    """Keep other runs out, or raise filelock's Timeout if not to wait. The system releases a dead holder's lock."""
    from filelock import FileLock, Timeout  # slow to import, for 'eacp --help'

    lock = FileLock(lock_file)
    with writing(lock_file.parent), suppress(Timeout):
        lock.acquire(blocking=False)
    if not lock.is_locked:
        if not wait:
            raise Timeout(lock.lock_file)
        logger.info("Waiting for another run, which is %s", work)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def locked(path: Path) -> AbstractContextManager[None]:
    """Keep other runs from working on the path."""
    return holding(path.with_name(f".{path.name}.lock"), f"working on {path.name}")


def staging_path(target: Path) -> Path:
    """Beside the target, because a rename is atomic only within one file system."""
    return target.with_name(f".{target.name}.incomplete")


@contextmanager
def staged(target: Path) -> Iterator[Path]:
    """A free path that becomes the target if all goes well. The caller holds the target's lock."""
    staging = staging_path(target)
    with writing(target.parent):
        remove(staging)  # A killed run leaves one behind.
        with replacing(target, staging):
            yield staging


def nearest_existing(path: Path) -> Path:
    for place in (path, *path.absolute().parents):
        if place.exists():
            return place
    raise InputError(f"Cannot use {path}: there is no drive {path.drive}. Check the path.")


def free_bytes(folder: Path) -> int:
    return shutil.disk_usage(nearest_existing(folder)).free


def require_space(purpose: str, needed: int, folder: Path, free: int | None = None) -> None:
    free = free_bytes(folder) if free is None else free
    if needed + RESERVE_BYTES > free:
        raise EacpError(
            f"Not enough space to {purpose}: that takes at least {_readable_size(needed + RESERVE_BYTES)} on the disk "
            f"that holds {folder}, which has {_readable_size(free)} free. {MAKE_ROOM}."
        )


def bytes_under(path: Path) -> int:
    """The size of a file or of all that is in a folder, and 0 if there is neither."""
    total = 0
    with suppress(OSError):  # Another run may be moving it.
        for file in path.rglob("*") if path.is_dir() else [path]:
            total += file.stat().st_size if file.is_file() else 0
    return total


def _readable_size(n_bytes: int) -> str:
    return f"{n_bytes / 1e9:,.1f} GB" if n_bytes >= 1e9 else f"{n_bytes / 1e6:,.1f} MB"
