"""The members of a tar or zip file, in one form."""

import lzma
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from posixpath import dirname, join
from typing import IO, Literal, Self

from eacp.data.download.disk import CHUNK_BYTES

# gzip and bz2 also report damage as an OSError without a number; zipfile reports encryption as a RuntimeError.
DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, RuntimeError, ValueError)
_LONGEST_LINK = 4096


@dataclass(frozen=True)
class Member:
    name: str
    kind: Literal["file", "folder", "link", "special"]
    size: int = 0
    content: IO[bytes] | None = None
    """Can be read until the next member is asked for."""
    points_to: str = ""
    """From the top of the archive."""


def read_members(file: IO[bytes]) -> Iterator[Member]:
    """Goes by content: ImageNet-V2's '.tar.gz' is not compressed, and ImageNet-C's '.tar' is."""
    # zipfile.is_zipfile looks at the end, and so takes a tar whose last member is a zip for a zip.
    is_zip = file.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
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


def _tar_members(file: IO[bytes]) -> Iterator[Member]:
    with _open_tar(file) as archive:
        for entry in archive:
            if entry.isfile():
                yield Member(entry.name, "file", entry.size, archive.extractfile(entry))
            elif entry.issym():
                yield Member(entry.name, "link", points_to=join(dirname(entry.name), entry.linkname))
            elif entry.islnk():
                yield Member(entry.name, "link", points_to=entry.linkname)
            else:
                yield Member(entry.name, "folder" if entry.isdir() else "special")
        # A compressed stream is checked only when it is read to its end.
        while archive.fileobj and archive.fileobj.read(CHUNK_BYTES):
            pass


def _open_tar(file: IO[bytes]) -> tarfile.TarFile:
    try:
        return tarfile.open(fileobj=file, tarinfo=_StrictHeader)
    except tarfile.ReadError as error:
        raise tarfile.ReadError("it does not start as a tar or zip archive") from error


def _zip_members(file: IO[bytes]) -> Iterator[Member]:
    with zipfile.ZipFile(file) as archive:
        for entry in archive.infolist():
            if entry.filename.endswith("/"):
                yield Member(entry.filename, "folder")
                continue
            with archive.open(entry) as content:
                if stat.S_ISLNK(entry.external_attr >> 16):
                    link = content.read(_LONGEST_LINK).decode()
                    yield Member(entry.filename, "link", points_to=join(dirname(entry.filename), link))
                else:
                    yield Member(entry.filename, "file", entry.file_size, content)
