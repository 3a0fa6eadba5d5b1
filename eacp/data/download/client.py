"""Getting an archive from one address, carrying on from the bytes that an earlier try or run has left.

This is not ``hf_hub_download``, which throws away a broken download, and knows no other host.
"""

import logging
import os
import re
from collections.abc import Iterator
from itertools import chain
from time import sleep
from urllib.parse import quote, urlsplit

import httpx

from eacp.data.download.archive import Archive
from eacp.data.progress import Progress
from eacp.errors import DownloadError, EacpError, InputError, explain
from eacp.store.files import bytes_under, require_space, writing
from eacp.store.index import key_of, recall, remember

logger = logging.getLogger(__name__)
TIMEOUT = httpx.Timeout(60, connect=15)
MOST_FRUITLESS_TRIES, LONGEST_PAUSE_SECONDS = 5, 300


class AddressError(EacpError):
    """One address did not deliver. The message continues a sentence that starts with the name of the host."""


class TransientError(AddressError, DownloadError):
    """The same address may deliver later."""


def addresses_of(archive: Archive) -> list[httpx.URL]:
    """The mirrors, then the archive's own addresses."""
    mirrors = []
    for number, base in enumerate(os.environ.get("EACP_MIRROR", "").split(), start=1):
        try:
            parts = urlsplit(base)
            url = httpx.URL(parts._replace(path=f"{parts.path.rstrip('/')}/{quote(archive.filename)}").geturl())
        except (ValueError, httpx.InvalidURL):
            url = httpx.URL()
        if url.scheme not in ("http", "https") or not url.host:
            # By its number, since there is no telling where the password is in a malformed address.
            raise InputError(f"Entry {number} of EACP_MIRROR is not a web address. Write it as https://HOST/FOLDER.")
        mirrors.append(url)
    return [*mirrors, *map(httpx.URL, archive.urls)]


def without_secrets(url: httpx.URL) -> str:
    return str(url.copy_with(userinfo=b"", query=None, fragment=None))


def _hide_secrets(record: logging.LogRecord) -> bool:
    if isinstance(record.args, tuple):
        record.args = tuple(without_secrets(arg) if isinstance(arg, httpx.URL) else arg for arg in record.args)
    return True


# httpx logs the whole address of every request, passwords and signed queries included.
logging.getLogger("httpx").addFilter(_hide_secrets)


def download(url: httpx.URL, archive: Archive, progress: Progress) -> None:
    """Bring the archive's partial file to its full length, or raise AddressError."""
    furthest, fruitless = 0, 0
    while True:
        try:
            return _request(url, archive, bytes_under(archive.partial), progress)
        except httpx.HTTPStatusError as error:
            status, asked = error.response.status_code, error.response.headers.get("Retry-After", "")
            cause, may_pass = f"answered {status} {error.response.reason_phrase}", status >= 500 or status in (408, 429)
        except httpx.RequestError as error:
            cause, asked = f"failed ({explain(error)})", ""
            may_pass = isinstance(error, httpx.TransportError) and "CERTIFICATE_VERIFY_FAILED" not in cause
        # Only tries in a row that get no further count: a long download may break any number of times.
        size = bytes_under(archive.partial)
        furthest, fruitless = (size, 0) if size > furthest else (furthest, fruitless + 1)
        if not may_pass or fruitless >= MOST_FRUITLESS_TRIES:
            raise (TransientError if may_pass else AddressError)(cause)
        pause = min(max(2 ** max(fruitless - 1, 0), int(asked) if asked.isdecimal() else 0), LONGEST_PAUSE_SECONDS)
        logger.info("%s %s. Trying again in %d s", url.host, cause, pause)
        sleep(pause)


def _request(url: httpx.URL, archive: Archive, start: int, progress: Progress) -> None:
    if start == archive.exact_size:
        return None
    # Checksums and ranges count the bytes of the file as it is stored.
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={start}-"} if start else {})
    with _new_client() as client, client.stream("GET", url, headers=headers) as response:
        span, chunks = response.headers.get("Content-Range", ""), response.iter_raw()
        # Without a checksum, only the server's tag stands between us and a splice of two versions.
        tag = response.headers.get("ETag") or response.headers.get("Last-Modified")
        version = key_of([without_secrets(url), tag]) if tag and not tag.startswith("W/") else None
        note = key_of(["download", archive.filename])
        if start and span == f"bytes */{start}":
            return None
        if start and response.status_code in (httpx.codes.PARTIAL_CONTENT, httpx.codes.REQUESTED_RANGE_NOT_SATISFIABLE):
            is_same = archive.has_checksum or (version and version == recall(note))
            if not (is_same and (fit := re.fullmatch(rf"bytes {start}-\d+/({archive.exact_size or '[0-9]+'})", span))):
                return _request(url, archive, 0, progress)
            return _save(chunks, archive, start, int(fit[1]), progress)
        response.raise_for_status()
        head, total = next(chunks, b""), int(response.headers.get("Content-Length", archive.exact_size or 0))
        # The bytes so far are given up only once the answer looks like the file.
        if fault := archive.fault_at_start(head, total):
            raise AddressError(f"sent {fault}")
        if not (total or archive.unpack or "Transfer-Encoding" in response.headers):
            raise AddressError("does not say how long the file is, so a break would go unnoticed")
        archive.partial.unlink(missing_ok=True)
        remember(note, version)
        return _save(chain([head], chunks), archive, 0, total, progress)


def _save(chunks: Iterator[bytes], archive: Archive, start: int, total: int, progress: Progress) -> None:
    require_space(f"download {archive.filename}", total - start, archive.partial.parent)
    with (
        progress(f"Downloading {archive.filename}", total or archive.size or 0, start) as advance,
        writing(archive.partial.parent),
        archive.partial.open("ab") as file,
    ):
        for chunk in chunks:
            advance(file.write(chunk))
            if 0 < total < file.tell():
                file.truncate(0)
                raise AddressError(f"sent more than the expected {total:,} bytes")
        if file.tell() < total:
            raise httpx.ReadError("it stopped before the end of the file")


def _new_client() -> httpx.Client:
    try:
        return httpx.Client(timeout=TIMEOUT, follow_redirects=True, event_hooks={"response": [_refuse_downgrade]})
    except (OSError, ValueError, ImportError, httpx.InvalidURL):  # whose message may quote a proxy's password
        raise InputError("Cannot set up a connection. Check SSL_CERT_FILE, HTTPS_PROXY and ALL_PROXY.") from None


def _refuse_downgrade(response: httpx.Response) -> None:
    is_secure_redirect = response.has_redirect_location and response.url.scheme == "https"
    if is_secure_redirect and response.url.join(response.headers["Location"]).scheme != "https":
        raise AddressError("redirected from https to plain http, which is refused")
