"""One try at one address, which carries on from the bytes that are already there if that is safe."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import httpx

from eacp.data.download.archive import Archive
from eacp.data.download.client import get, status_error
from eacp.data.download.disk import free_bytes, require_space
from eacp.data.download.failures import AddressError, TransientError
from eacp.data.download.partial import Origin, Partial
from eacp.data.download.verifying import HEAD_BYTES, WEB_PAGE, exact_size, has_checksum, is_web_page, size_fault
from eacp.data.progress import Progress
from eacp.store.files import key_of, writing


@dataclass
class Transfer:
    archive: Archive
    url: httpx.URL
    partial: Partial
    progress: Progress
    began_anew: bool = False
    """Whether every byte in the partial file has come through this transfer."""

    def run(self) -> None:
        """Bring the partial file to its full length, or raise AddressError."""
        size, earlier = self.partial.size, self.partial.origin()
        if size and size == (exact_size(self.archive) or earlier.total):
            return
        # Without a checksum, only the server's validator stands between us and a splice of two versions.
        can_resume = has_checksum(self.archive) or (earlier.validator and earlier.address_key == self._address_key)
        if not (size and can_resume and self._resume(size, earlier)):
            with get(self.url, {}) as response:
                if response.status_code != httpx.codes.OK:
                    raise status_error(response)
                self._take_whole(response)

    @property
    def _address_key(self) -> str:
        return key_of(str(self.url.copy_with(userinfo=b"")))

    def _resume(self, offset: int, earlier: Origin) -> bool:
        """False if the answer does not fit the bytes that we have."""
        headers = {"Range": f"bytes={offset}-"}
        if earlier.validator and not has_checksum(self.archive):
            headers["If-Range"] = earlier.validator
        with get(self.url, headers) as response:
            content_range = response.headers.get("Content-Range", "")
            if response.status_code == httpx.codes.OK:
                self._take_whole(response)
                return True
            if response.status_code == httpx.codes.REQUESTED_RANGE_NOT_SATISFIABLE:
                return content_range == f"bytes */{offset}" and has_checksum(self.archive)
            if response.status_code != httpx.codes.PARTIAL_CONTENT:
                raise status_error(response)
            span = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", content_range)
            if not span or int(span[1]) != offset:
                return False
            origin = self._origin(response, int(span[2]))
            same_version = origin.validator == earlier.validator and earlier.total in (None, origin.total)
            if not (same_version or has_checksum(self.archive)):
                return False  # Some servers honour Range but not If-Range.
            self._append(response.iter_raw(), origin)
            return True

    def _take_whole(self, response: httpx.Response) -> None:
        """The bytes so far are given up only once the answer looks like the file."""
        chunks, head = response.iter_raw(), b""
        while len(head) < HEAD_BYTES and (chunk := next(chunks, b"")):
            head += chunk
        if is_web_page(head):
            raise AddressError(f"sent {WEB_PAGE}")
        length = response.headers.get("Content-Length")
        origin = self._origin(response, int(length) if length else None)
        if not (self.archive.unpack or has_checksum(self.archive) or exact_size(self.archive)):
            _require_plain_and_delimited(response)
        self.partial.discard()
        self.began_anew = True
        self._append(chain([head], chunks), origin)

    def _origin(self, response: httpx.Response, total: int | None) -> Origin:
        if fault := size_fault(self.archive, total):
            raise AddressError(f"offers {fault}")
        validator = response.headers.get("ETag") or response.headers.get("Last-Modified", "")
        is_usable = validator and validator.isascii() and not validator.startswith("W/")
        return Origin(self._address_key, validator if is_usable else None, total or exact_size(self.archive))

    def _append(self, chunks: Iterator[bytes], origin: Origin) -> None:
        size, folder, name = self.partial.size, self.partial.path.parent, self.archive.filename
        if origin.total:
            require_space(f"download {name}", origin.total - size, folder, free_bytes(folder))
        self.partial.note(origin)
        with (
            self.progress(f"Downloading {name}", origin.total or self.archive.size or 0, size) as advance,
            writing(folder),
            self.partial.path.open("ab") as file,
        ):
            for chunk in chunks:
                size += len(chunk)
                if origin.total and size > origin.total:
                    file.truncate(0)
                    raise AddressError(f"sent more than the expected {origin.total:,} bytes")
                file.write(chunk)
                advance(len(chunk))
        if origin.total and size < origin.total:
            raise TransientError("stopped before the end of the file")
        self.partial.note(replace(origin, total=size))


def _require_plain_and_delimited(response: httpx.Response) -> None:
    """For a file that nothing later would find to be compressed or cut short."""
    if response.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise AddressError("compressed the file although asked not to")
    if "Content-Length" not in response.headers and "Transfer-Encoding" not in response.headers:
        raise AddressError("does not say how long the file is, so a break would go unnoticed")
