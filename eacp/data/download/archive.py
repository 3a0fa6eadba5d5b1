"""What is known of a file before it is downloaded, and whether a file is that one."""

import hashlib
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from eacp.data.progress import Progress
from eacp.errors import InputError
from eacp.store.files import CHUNK_BYTES
from eacp.store.places import data_folder

HEAD_BYTES = 256
WEB_PAGE = "an HTML page (a login, quota or error page?) instead of the file"
_HTML_START = re.compile(
    rb"(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?<(!--|(!doctype\s+html|html|head|body|meta|title|script|h1|div|p)\b)", re.I
)


@dataclass(frozen=True)
class Archive:
    filename: str
    """Unique: its name under downloads/ and on a mirror."""
    urls: tuple[str, ...]
    """Tried in order. Empty for data that needs an account."""
    size: int | None = None
    """In bytes."""
    size_is_exact: bool = True
    """False for a second-hand or nominal size, which serves free space and progress but never verifies."""
    sha256: str | None = None
    md5: str | None = None
    unpacked_size: int | None = None
    """Taken to be about `size` unless given."""
    unpack: bool = True
    """False for a plain file, such as a checkpoint, which becomes the target itself."""
    packed_apart: tuple[str, ...] = ()
    """Those of the urls that may pack the same files into other bytes, so that only unpacking can check them."""
    own_copy: str = ""
    """A sentence on how to use a copy where it lies, for when the download fails."""

    def as_sent_by(self, url: str) -> "Archive":
        return replace(self, size_is_exact=False, sha256=None, md5=None) if url in self.packed_apart else self

    @property
    def exact_size(self) -> int | None:
        return self.size if self.size_is_exact else None

    @property
    def has_checksum(self) -> bool:
        return bool(self.sha256 or self.md5)

    @property
    def users_copy(self) -> Path:
        """Nothing of ours ever takes this name, so a file that has it is the user's."""
        return data_folder() / "downloads" / self.filename

    def size_fault(self, size: int | None) -> str | None:
        if size is None or self.exact_size in (None, size):
            return None
        return f"{size:,} bytes instead of {self.size:,}"


def is_web_page(head: bytes) -> bool:
    """Goes by the first bytes, because servers label both pages and archives wrongly."""
    return bool(_HTML_START.match(head))


def open_to_read(path: Path) -> IO[bytes]:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path and its permissions.") from error


def find_fault(archive: Archive, path: Path, progress: Progress) -> str | None:
    """What the file holds instead of the archive, or None if all that can be checked is right."""
    with open_to_read(path) as file:
        head, size = file.read(HEAD_BYTES), path.stat().st_size
        if not head:
            return "no bytes at all"
        if is_web_page(head):
            return WEB_PAGE
        if fault := archive.size_fault(size):
            return fault
        algorithm, expected = ("sha256", archive.sha256) if archive.sha256 else ("md5", archive.md5)
        if not expected:
            return None
        file.seek(0)
        digest = hashlib.new(algorithm, usedforsecurity=False)
        with progress(f"Checking {archive.filename}", size, 0) as advance:
            while chunk := file.read(CHUNK_BYTES):
                digest.update(chunk)
                advance(len(chunk))
    if digest.hexdigest() == expected.lower():
        return None
    return f"the wrong bytes ({algorithm} checksum {digest.hexdigest()[:12]}..., expected {expected[:12]}...)"
