"""Unpacking that is atomic, stays inside its folder, and stops before the disk is full."""

import errno
import lzma
import shutil
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath
from posixpath import dirname, join, normpath
from typing import IO, Literal, Self

from eacp.data.download.archive import open_to_read
from eacp.data.progress import Progress, no_progress
from eacp.data.textfiles import ZIP_MARKS
from eacp.errors import InputError
from eacp.store.files import CHUNK_BYTES, free_bytes, locked, require_space, staged

_BLOCK_BYTES = 4096  # What even an empty file or folder may cost.
_FAULTS_OF_THE_ARCHIVE = (None, errno.EEXIST, errno.EISDIR, errno.ENOTDIR, errno.ENAMETOOLONG, errno.EINVAL)
# gzip and bz2 also report damage as an OSError without a number; zipfile reports encryption as a RuntimeError.
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError)
_LONGEST_LINK = 4096


class BadArchiveError(InputError):
    """The file is damaged, is not an archive, or is not safe to unpack."""

    def __init__(self, source: Path, reason: str) -> None:
        super().__init__(source, reason)
        self.source = source
        self.reason = reason

    def __str__(self) -> str:
        return f"Cannot unpack {self.source}: {self.reason}. Replace it with a sound copy."


@dataclass(frozen=True)
class _Member:
    """Of a tar or a zip, in one form."""

    name: str
    kind: Literal["file", "folder", "link", "special"]
    size: int = 0
    content: IO[bytes] | None = None
    """Can be read until the next member is asked for."""
    points_to: str = ""
    """From the top of the archive."""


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
            except (*_DAMAGE, OSError) as error:
                if isinstance(error, OSError) and error.errno not in _FAULTS_OF_THE_ARCHIVE:
                    raise
                raise BadArchiveError(source, f"it is cut short, damaged or of an unknown kind ({error})") from error


def _extract(file: IO[bytes], source: Path, destination: "_Destination", advance: Callable[[int], None]) -> None:
    links: list[_Member] = []
    done = n_files = 0
    for member in _read_members(file):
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

    def add(self, member: _Member) -> None:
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

    def copy_linked_file(self, link: _Member) -> None:
        original = self._inside(normpath(link.points_to))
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


def _read_members(file: IO[bytes]) -> Iterator[_Member]:
    """Goes by content: ImageNet-V2's '.tar.gz' is not compressed, and ImageNet-C's '.tar' is."""
    # zipfile.is_zipfile looks at the end, and so takes a tar whose last member is a zip for a zip.
    is_zip = file.read(4) in ZIP_MARKS
    file.seek(0)
    return _zip_members(file) if is_zip else _tar_members(file)


class _StrictHeader(tarfile.TarInfo):
    """Left to itself, tarfile takes a missing or damaged header for the end of the archive."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(archive)
        except tarfile.EOFHeaderError:  # type: ignore[attr-defined]
            raise
        except tarfile.HeaderError as error:
            raise tarfile.ReadError(str(error)) from error


def _tar_members(file: IO[bytes]) -> Iterator[_Member]:
    with _open_tar(file) as archive:
        for entry in archive:
            if entry.isfile():
                yield _Member(entry.name, "file", entry.size, archive.extractfile(entry))
            elif entry.issym():
                yield _Member(entry.name, "link", points_to=join(dirname(entry.name), entry.linkname))
            elif entry.islnk():
                yield _Member(entry.name, "link", points_to=entry.linkname)
            else:
                yield _Member(entry.name, "folder" if entry.isdir() else "special")
        # A compressed stream is checked only when it is read to its end.
        while archive.fileobj and archive.fileobj.read(CHUNK_BYTES):
            pass


def _open_tar(file: IO[bytes]) -> tarfile.TarFile:
    try:
        return tarfile.open(fileobj=file, tarinfo=_StrictHeader)
    except tarfile.ReadError as error:
        raise tarfile.ReadError("it does not start as a tar or zip archive") from error


def _zip_members(file: IO[bytes]) -> Iterator[_Member]:
    with zipfile.ZipFile(file) as archive:
        for entry in archive.infolist():
            if entry.filename.endswith("/"):
                yield _Member(entry.filename, "folder")
                continue
            with archive.open(entry) as content:
                if stat.S_ISLNK(entry.external_attr >> 16):
                    link = content.read(_LONGEST_LINK).decode()
                    yield _Member(entry.filename, "link", points_to=join(dirname(entry.filename), link))
                else:
                    yield _Member(entry.filename, "file", entry.file_size, content)
