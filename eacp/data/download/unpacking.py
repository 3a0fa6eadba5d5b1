"""Unpacking that is atomic, stays inside its folder, and stops before the disk is full.

It writes plain files only. tarfile's own safe extraction needs Python 3.11.4, and Debian 12 has 3.11.2.
"""

import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path, PureWindowsPath
from typing import IO

from eacp.data.progress import Progress, no_progress
from eacp.errors import InputError
from eacp.store.files import CHUNK_BYTES, DISK_FULL, bytes_under, free_bytes, locked, require_space, staged

BLOCK_BYTES = 4096  # What even an empty file may cost.
# gzip and bz2 report damage as an OSError, zipfile encryption as a RuntimeError, tarfile a stray link as a KeyError.
DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError, KeyError)


class BadArchiveError(InputError):
    """The file is damaged, is not an archive, or is not safe to unpack."""


def unpack(source: Path, target: Path, progress: Progress = no_progress) -> None:
    """Make the folder `target` from a tar, compressed tar or zip, unless it exists. The source is only read."""
    if target.exists():
        return
    with locked(target):
        if target.exists():
            return
        with staged(target) as folder, progress(f"Unpacking {target.name}", bytes_under(source), 0) as advance:
            folder.mkdir()
            try:
                with source.open("rb") as file:
                    _extract(file, folder, advance)
            except (*DAMAGE, ValueError) as error:
                if getattr(error, "errno", None) in DISK_FULL:
                    raise
                cause = str(error).partition("\n")[0].rstrip(":")
                raise BadArchiveError(
                    f"Cannot unpack {source}: it is cut short, unreadable or unsafe ({cause}). Replace it."
                ) from error


def _extract(file: IO[bytes], folder: Path, advance: Callable[[int], None]) -> None:
    purpose, free, used, done = f"unpack {Path(file.name).name}", free_bytes(folder), 0, 0
    for name, content in _files_in(file):
        # Windows' rules are the stricter: they know drives and both kinds of slash.
        if PureWindowsPath(name).anchor or ".." in PureWindowsPath(name).parts:
            raise ValueError(f"its member {name!r} would land outside the folder")
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        require_space(purpose, used := used + BLOCK_BYTES, folder.parent, free)
        with content, (folder / name).open("wb") as copy:
            while chunk := content.read(CHUNK_BYTES):
                require_space(purpose, used := used + len(chunk), folder.parent, free)
                copy.write(chunk)
        advance(file.tell() - done)
        done = file.tell()
    if not used:
        raise ValueError("it holds no files")


def _files_in(file: IO[bytes]) -> Iterator[tuple[str, IO[bytes]]]:
    """Goes by content: ImageNet-V2's '.tar.gz' is not compressed, and ImageNet-C's '.tar' is."""
    # zipfile.is_zipfile looks at the end, and so takes a tar whose last member is a zip for a zip.
    is_zip = file.read(4) == b"PK\3\4"
    file.seek(0)
    if is_zip:
        with zipfile.ZipFile(file) as zipped:
            yield from ((entry.filename, zipped.open(entry)) for entry in zipped.infolist() if not entry.is_dir())
        return
    with tarfile.open(fileobj=file) as tar:
        for member in tar:
            if content := tar.extractfile(member):  # For a link, that of the member to which it leads.
                yield member.name, content
            elif not member.isdir():
                raise ValueError(f"its member {member.name!r} is a device, a pipe or a link to a folder")
        # tarfile takes a missing or damaged header for the end, where a whole archive has two empty blocks.
        tar.fileobj.seek(tar.offset + tarfile.BLOCKSIZE)
        if tar.fileobj.read(tarfile.BLOCKSIZE) != bytes(tarfile.BLOCKSIZE):
            raise ValueError("it has no end mark")
        while tar.fileobj.read(CHUNK_BYTES):  # A compressed stream is checked only when it is read to its end.
            pass
