"""Getting an archive from one address, with retries that carry on from the bytes already there if that is safe."""

import json
import logging
import re
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from itertools import chain
from time import sleep

import httpx

from eacp.data.download.archive import HEAD_BYTES, WEB_PAGE, Archive, is_web_page
from eacp.data.download.client import AddressError, TransientError, get, host_of, status_error
from eacp.data.progress import Progress
from eacp.store.files import bytes_under, require_space, writing
from eacp.store.index import key_of

logger = logging.getLogger(__name__)
MOST_FRUITLESS_TRIES = 5
LONGEST_PAUSE_SECONDS = 300


@dataclass(frozen=True)
class Origin:
    """Which version of the file the bytes so far belong to."""

    address_key: str = ""
    validator: str | None = None
    total: int | None = None


class Partial:
    """Our own copy of an archive, from its first byte until it is unpacked."""

    def __init__(self, archive: Archive) -> None:
        self.path = archive.users_copy.with_name(f"{archive.filename}.partial")
        self._origin_path = self.path.with_name(f"{self.path.name}.json")

    @property
    def size(self) -> int:
        return bytes_under(self.path)

    def origin(self) -> Origin:
        try:
            return Origin(**json.loads(self._origin_path.read_bytes()))
        except (OSError, ValueError, TypeError):
            return Origin()

    def note(self, origin: Origin) -> None:
        with writing(self.path.parent):
            self._origin_path.write_text(json.dumps(asdict(origin)))

    def discard(self) -> None:
        with writing(self.path.parent):
            self.path.unlink(missing_ok=True)
            self._origin_path.unlink(missing_ok=True)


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
        # Only tries in a row that get no further count: a long download may break any number of times.
        inherited, furthest, fruitless = self.partial.size, 0, 0
        while True:
            try:
                return self._try_once()
            except TransientError as error:
                # The furthest point, not the bytes received: a server that ignores Range sends the same ones for ever.
                reached = self.partial.size - (0 if self.began_anew else inherited)
                fruitless = 0 if reached > furthest else fruitless + 1
                furthest = max(furthest, reached)
                if fruitless >= MOST_FRUITLESS_TRIES:
                    raise
                back_off = 2.0 ** max(fruitless - 1, 0)
                pause = min(max(back_off, error.retry_after), LONGEST_PAUSE_SECONDS)
                logger.info("%s %s. Trying again in %.0f s", host_of(self.url), error, pause)
            sleep(pause)

    def _try_once(self) -> None:
        size, earlier = self.partial.size, self.partial.origin()
        if size and size == (self.archive.exact_size or earlier.total):
            return
        # Without a checksum, only the server's validator stands between us and a splice of two versions.
        can_resume = self.archive.has_checksum or (earlier.validator and earlier.address_key == self._address_key)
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
        if earlier.validator and not self.archive.has_checksum:
            headers["If-Range"] = earlier.validator
        with get(self.url, headers) as response:
            content_range = response.headers.get("Content-Range", "")
            if response.status_code == httpx.codes.OK:
                self._take_whole(response)
                return True
            if response.status_code == httpx.codes.REQUESTED_RANGE_NOT_SATISFIABLE:
                return content_range == f"bytes */{offset}" and self.archive.has_checksum
            if response.status_code != httpx.codes.PARTIAL_CONTENT:
                raise status_error(response)
            span = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", content_range)
            if not span or int(span[1]) != offset:
                return False
            origin = self._origin(response, int(span[2]))
            same_version = origin.validator == earlier.validator and earlier.total in (None, origin.total)
            if not (same_version or self.archive.has_checksum):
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
        if not (self.archive.unpack or self.archive.has_checksum or self.archive.exact_size):
            _require_plain_and_delimited(response)
        self.partial.discard()
        self.began_anew = True
        self._append(chain([head], chunks), origin)

    def _origin(self, response: httpx.Response, total: int | None) -> Origin:
        if fault := self.archive.size_fault(total):
            raise AddressError(f"offers {fault}")
        validator = response.headers.get("ETag") or response.headers.get("Last-Modified", "")
        is_usable = validator and validator.isascii() and not validator.startswith("W/")
        return Origin(self._address_key, validator if is_usable else None, total or self.archive.exact_size)

    def _append(self, chunks: Iterator[bytes], origin: Origin) -> None:
        size, folder, name = self.partial.size, self.partial.path.parent, self.archive.filename
        if origin.total:
            require_space(f"download {name}", origin.total - size, folder)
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
