"""Going through an archive's addresses until one delivers it."""

import logging
from collections.abc import Callable
from pathlib import Path

import httpx

from eacp.data.download.addresses import addresses_of, host_of, without_secrets
from eacp.data.download.archive import Archive
from eacp.data.download.failures import AddressError, BadArchiveError, TransientError
from eacp.data.download.partial import Partial, users_copy
from eacp.data.download.retrying import run_with_retries
from eacp.data.download.transfer import Transfer
from eacp.data.download.verifying import find_fault, has_checksum
from eacp.data.progress import Progress
from eacp.errors import DownloadError, EacpError

logger = logging.getLogger(__name__)


def download(archive: Archive, install: Callable[[Path], None], progress: Progress) -> None:
    """Hand a verified copy to `install`, then delete it. The caller holds the archive's lock."""
    causes = []
    may_pass = tried_https = False
    for url in addresses_of(archive):
        if tried_https and url.scheme != "https":
            causes.append(f"{host_of(url)} was not tried, because plain http is no fall-back for https")
            continue
        tried_https = url.scheme == "https"
        try:
            _download_from(url, archive, install, progress)
        except AddressError as error:
            causes.append(f"{host_of(url)} {error}")
            may_pass |= isinstance(error, TransientError)
            logger.info("No %s: %s", archive.filename, causes[-1])
        else:
            return
    summary = f"Cannot download {archive.filename}: {'; '.join(causes)}."
    if may_pass:
        raise DownloadError(f"{summary}\nRun again later: what has arrived is kept. Or {other_ways(archive)}.")
    raise EacpError(f"{summary}\nInstead, {other_ways(archive)}.")


def other_ways(archive: Archive) -> str:
    source = f" from {without_secrets(httpx.URL(archive.urls[0]))}" if archive.urls else ""
    return f"fetch it by hand{source} and save it as {users_copy(archive)}, or name a mirror in EACP_MIRROR"


def _download_from(url: httpx.URL, archive: Archive, install: Callable[[Path], None], progress: Progress) -> None:
    partial = Partial(archive)
    while True:
        transfer = Transfer(archive, url, partial, progress)
        run_with_retries(transfer)
        fault = find_fault(archive, partial.path, progress) or _install(archive, partial.path, install)
        partial.discard()
        if not fault:
            return
        if transfer.began_anew:
            raise AddressError(f"sent {fault}")
        # The fault may lie in the bytes from before, so this address gets one try from the start.
        logger.info("The resumed %s holds %s. Starting again", archive.filename, fault)


def _install(archive: Archive, file: Path, install: Callable[[Path], None]) -> str | None:
    """Without a checksum, unpacking is the only test of an archive. Returns the fault that it found."""
    try:
        install(file)
    except BadArchiveError as error:
        if has_checksum(archive):
            raise  # Every address would send the same bytes.
        return f"a file that cannot be unpacked: {error.reason}"
    return None
