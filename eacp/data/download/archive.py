"""What is known of a file before it is downloaded, and whether a file is that one."""

import hashlib
import logging
import re
from dataclasses import dataclass, replace
from pathlib import Path

from eacp.store.places import data_folder

# Servers label both pages and archives wrongly, so this goes by the first bytes.
WEB_PAGE = re.compile(rb"(\xef\xbb\xbf)?\s*<(!--|!doctype|\?xml|html|head|body)", re.IGNORECASE)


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

    @property
    def partial(self) -> Path:
        """Our own copy, from its first byte until it is unpacked."""
        return self.users_copy.with_name(f"{self.filename}.partial")

    def fault_at_start(self, head: bytes, size: int | None) -> str | None:
        if not head:
            return "no bytes at all"
        if WEB_PAGE.match(head):
            return "an HTML page (a login, quota or error page?) instead of the file"
        if size and self.exact_size not in (None, size):
            return f"{size:,} bytes instead of {self.size:,}"
        return None

    def fault_in(self, path: Path) -> str | None:
        """What the file holds instead of the archive, or None if all that can be checked is right."""
        with path.open("rb") as file:
            fault = self.fault_at_start(file.read(256), path.stat().st_size)
            if fault or not self.has_checksum:
                return fault
            logging.getLogger(__name__).info("Checking %s", self.filename)
            file.seek(0)
            digest = hashlib.new("sha256" if self.sha256 else "md5", usedforsecurity=False)
            found = hashlib.file_digest(file, lambda: digest).hexdigest()
        return None if found == (self.sha256 or self.md5) else f"the wrong bytes ({digest.name} checksum {found[:12]}…)"
