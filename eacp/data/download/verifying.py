"""Whether a file is the one that was wanted."""

import hashlib
import re
from pathlib import Path
from typing import IO

from eacp.data.download.archive import Archive
from eacp.data.download.disk import CHUNK_BYTES
from eacp.data.progress import Progress
from eacp.errors import InputError

HEAD_BYTES = 256
WEB_PAGE = "an HTML page (a login, quota or error page?) instead of the file"
_HTML_START = re.compile(
    rb"(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?<(!--|(!doctype\s+html|html|head|body|meta|title|script|h1|div|p)\b)", re.I
)


def is_web_page(head: bytes) -> bool:
    """Goes by the first bytes, because servers label both pages and archives wrongly."""
    return bool(_HTML_START.match(head))


def exact_size(archive: Archive) -> int | None:
    return archive.size if archive.size_is_exact else None


def has_checksum(archive: Archive) -> bool:
    return bool(archive.sha256 or archive.md5)


def size_fault(archive: Archive, size: int | None) -> str | None:
    if size is None or exact_size(archive) in (None, size):
        return None
    return f"{size:,} bytes instead of {archive.size:,}"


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
        if fault := size_fault(archive, size):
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
