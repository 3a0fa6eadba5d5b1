"""Where an archive may be had, and how to name those places without giving away their secrets."""

import os
from urllib.parse import quote, urlsplit

import httpx

from eacp.data.download.archive import Archive
from eacp.errors import InputError


def addresses_of(archive: Archive) -> list[httpx.URL]:
    """The mirrors, then the archive's own addresses."""
    bases = os.environ.get("EACP_MIRROR", "").split()
    mirrors = [_on_mirror(base, number, archive.filename) for number, base in enumerate(bases, start=1)]
    return list(dict.fromkeys([*mirrors, *map(httpx.URL, archive.urls)]))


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


def host_of(url: httpx.URL) -> str:
    """With the port, if there is one."""
    return url.netloc.decode()


def without_secrets(url: httpx.URL) -> str:
    return str(url.copy_with(userinfo=b"", query=None, fragment=None))
