"""Unpacking that is atomic, stays inside its folder, and stops before the disk is full."""

import errno
import posixpath
import shutil
from collections.abc import Callable
from pathlib import Path, PureWindowsPath
from typing import IO

from eacp.data.download.disk import CHUNK_BYTES, free_bytes, locked, require_space, staged
from eacp.data.download.failures import BadArchiveError
from eacp.data.download.members import DAMAGE, Member, read_members
from eacp.data.download.verifying import open_to_read
from eacp.data.progress import Progress, no_progress

_BLOCK_BYTES = 4096  # What even an empty file or folder may cost.
_FAULTS_OF_THE_ARCHIVE = (None, errno.EEXIST, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG, errno.EINVAL)


def unpack(source: Path, target: Path, progress: Progress = no_progress) -> None:
    """Make the folder `target` from a tar, compressed tar or zip, unless it exists. The source is only read."""
    if target.exists():
        return
    with locked(target):
        if target.exists():
            return
        with (
            open_to_read(source) as file,
            staged(target) as folder,
            progress(f"Unpacking {target.name}", source.stat().st_size, 0) as advance,
        ):
            folder.mkdir()
            try:
                _extract(file, source, _Destination(folder, source), advance)
            except BadArchiveError:
                raise
            except (*DAMAGE, OSError) as error:
                if isinstance(error, OSError) and error.errno not in _FAULTS_OF_THE_ARCHIVE:
                    raise
                raise BadArchiveError(source, f"it is cut short, damaged or of an unknown kind ({error})") from error


def _extract(file: IO[bytes], source: Path, destination: "_Destination", advance: Callable[[int], None]) -> None:
    links: list[Member] = []
    done = n_files = 0
    for member in read_members(file):
        destination.add(member)
        if member.kind == "link":
            links.append(member)
        n_files += member.kind == "file"
        step = max(file.tell() - done, 0)
        advance(step)
        done += step
    if not n_files:
        raise BadArchiveError(source, "it holds no files")
    for link in links:
        destination.copy_linked_file(link)
    advance(source.stat().st_size - done)


class _Destination:
    """Only ever holds plain files and folders, so that no path in it can lead out through a link."""

    def __init__(self, folder: Path, source: Path) -> None:
        self.folder = folder
        self.source = source
        self.free = free_bytes(folder)
        self.used = 0

    def add(self, member: Member) -> None:
        path = self._inside(member.name)
        if path is None:
            raise BadArchiveError(self.source, f"its member {member.name!r} would land outside the folder")
        if member.kind == "special":
            raise BadArchiveError(self.source, f"its member {member.name!r} is a device or a pipe")
        self._claim(member.size + _BLOCK_BYTES)
        (path if member.kind == "folder" else path.parent).mkdir(parents=True, exist_ok=True)
        if member.content:
            with path.open("wb") as file:
                shutil.copyfileobj(member.content, file, CHUNK_BYTES)

    def copy_linked_file(self, link: Member) -> None:
        original = self._inside(posixpath.normpath(link.points_to))
        if original is None or not original.is_file():
            raise BadArchiveError(self.source, f"its member {link.name!r} is a link, and not to a file in the archive")
        copy = self.folder / link.name
        if copy != original:  # tar stores a file that it is given twice as a link to itself.
            self._claim(original.stat().st_size)
            shutil.copyfile(original, copy)

    def _inside(self, name: str) -> Path | None:
        # Windows' rules are the stricter: they know drives and both kinds of slash.
        strictly_read = PureWindowsPath(name)
        return None if strictly_read.anchor or ".." in strictly_read.parts else self.folder / name

    def _claim(self, n_bytes: int) -> None:
        self.used += max(n_bytes, 0)
        require_space(f"unpack {self.source.name}", self.used, self.folder.parent, self.free)
