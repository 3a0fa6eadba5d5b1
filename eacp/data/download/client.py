"""Asking an archive's addresses for it: which failures are worth another try, and messages that hold no secret."""

import logging
import os
import ssl
import time
from collections.abc import Iterator
from contextlib import contextmanager
from email.utils import mktime_tz, parsedate_tz
from importlib.metadata import version
from urllib.parse import quote, urlsplit

import httpx

from eacp.data.download.archive import Archive
from eacp.errors import EacpError, InputError

TIMEOUT = httpx.Timeout(60, connect=15)
_TRANSIENT_STATUSES = (408, 425, 429, 500, 502, 503, 504, 520, 521, 522, 523, 524)  # 52x are Cloudflare's.


class AddressError(EacpError):
    """One address did not deliver. The message continues a sentence that starts with the name of the host."""


class TransientError(AddressError):
    """The same address may deliver on another try."""

    def __init__(self, message: str, retry_after: float = 0) -> None:
        super().__init__(message)
        self.retry_after = retry_after


def addresses_of(archive: Archive) -> list[httpx.URL]:
    """The mirrors, then the archive's own addresses."""
    bases = os.environ.get("EACP_MIRROR", "").split()
    mirrors = [_on_mirror(base, number, archive.filename) for number, base in enumerate(bases, start=1)]
    return list(dict.fromkeys([*mirrors, *map(httpx.URL, archive.urls)]))


def host_of(url: httpx.URL) -> str:
    """With the port, if there is one."""
    return url.netloc.decode()


def without_secrets(url: httpx.URL) -> str:
    return str(url.copy_with(userinfo=b"", query=None, fragment=None))


def _hide_secrets(record: logging.LogRecord) -> bool:
    if isinstance(record.args, tuple):
        record.args = tuple(without_secrets(arg) if isinstance(arg, httpx.URL) else arg for arg in record.args)
    return True


# httpx logs the whole address of every request, passwords and signed queries included.
logging.getLogger("httpx").addFilter(_hide_secrets)


@contextmanager
def get(url: httpx.URL, headers: dict[str, str]) -> Iterator[httpx.Response]:
    """A response whose body is yet to be read. A failure, also while reading, becomes an AddressError."""
    try:
        with _new_client() as client, client.stream("GET", url, headers=headers) as response:
            yield response
    except (httpx.HTTPError, httpx.InvalidURL) as error:
        raise _reword(error) from None  # The original may quote an address.


def status_error(response: httpx.Response) -> AddressError:
    message = f"answered {response.status_code} {httpx.codes.get_reason_phrase(response.status_code)}".strip()
    if response.status_code in _TRANSIENT_STATUSES:
        return TransientError(message, _seconds_until(response.headers.get("Retry-After", "")))
    return AddressError(message)


def _on_mirror(base: str, number: int, filename: str) -> httpx.URL:
    # The entry is named by its number, since there is no telling where the password is in a malformed address.
    mistake = InputError(
        f"Entry {number} of EACP_MIRROR is not a web address. Write it as https://HOST/FOLDER, with special "
        "characters in a password percent-encoded, and put spaces between entries."
    )
    try:
        parts = urlsplit(base)
        url = httpx.URL(parts._replace(path=f"{parts.path.rstrip('/')}/{quote(filename)}").geturl())
        is_valid = url.scheme in ("http", "https") and url.host and parts.port != 0
    except (ValueError, httpx.InvalidURL):
        raise mistake from None
    if not is_valid:
        raise mistake
    return url


def _new_client() -> httpx.Client:
    try:
        return httpx.Client(
            # Checksums and ranges count the bytes of the file as it is stored.
            headers={"Accept-Encoding": "identity", "User-Agent": f"eacp/{version('eacp')}"},
            timeout=TIMEOUT,
            follow_redirects=True,
            event_hooks={"response": [_refuse_downgrade]},
        )
    except (OSError, ValueError, ImportError, httpx.InvalidURL) as error:
        raise InputError(
            f"Cannot set up a connection ({type(error).__name__}). Check SSL_CERT_FILE, HTTPS_PROXY and ALL_PROXY."
        ) from None


def _refuse_downgrade(response: httpx.Response) -> None:
    is_secure_redirect = response.has_redirect_location and response.url.scheme == "https"
    if is_secure_redirect and response.url.join(response.headers["Location"]).scheme != "https":
        raise AddressError("redirected from https to plain http, which is refused")


def _reword(error: Exception) -> AddressError:
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return AddressError(
                f"has a certificate that cannot be trusted ({cause.verify_message}; "
                "SSL_CERT_FILE can name an authority of your own)"
            )
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, httpx.TimeoutException):
        return TransientError("timed out")
    if isinstance(error, httpx.ConnectError):
        return TransientError(f"could not be reached ({error})")
    if isinstance(error, httpx.ProxyError):
        return TransientError("could not be reached through the proxy")
    if isinstance(error, httpx.NetworkError | httpx.RemoteProtocolError):
        return TransientError("broke the connection")
    return AddressError(f"gave no usable answer ({type(error).__name__})")


def _seconds_until(retry_after: str) -> float:
    """The header is a number of seconds or a date."""
    try:
        if retry_after.isdecimal():
            return float(retry_after)
        date = parsedate_tz(retry_after)
        return mktime_tz(date) - time.time() if date else 0
    except (ValueError, OverflowError):
        return 0
