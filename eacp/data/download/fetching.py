"""Making sure that data is on the disk: from the user's own archive, or from the first address that delivers it."""

import logging
import os
import shutil
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import httpx

from eacp.data.download.archive import Archive, find_fault
from eacp.data.download.client import AddressError, TransientError, addresses_of, host_of, without_secrets
from eacp.data.download.transfer import Partial, Transfer
from eacp.data.download.unpacking import BadArchiveError, unpack
from eacp.data.progress import Progress, no_progress
from eacp.errors import DownloadError, EacpError, InputError, list_some, warn
from eacp.store.files import bytes_under, locked, nearest_existing, require_space, staged, staging_path

logger = logging.getLogger(__name__)


def fetch(wanted: Sequence[tuple[Archive, Path]], progress: Progress = no_progress) -> None:
    """Make each target from its archive. A target appears by one rename, so one that exists is complete."""
    missing: dict[Archive, list[Path]] = {}
    for archive, target in dict.fromkeys(wanted):
        if not target.exists():
            missing.setdefault(archive, []).append(target)
    for archive in missing:
        if not archive.users_copy.exists() and not addresses_of(archive):
            raise EacpError(f"{archive.filename} has no public address. To use it, {_other_ways(archive)}")
    check_space(missing)
    for archive, targets in missing.items():
        with locked(archive.users_copy):
            if not all(target.exists() for target in targets):
                _fetch_one(archive, targets, progress)


def check_space(missing: Mapping[Archive, Sequence[Path]]) -> None:
    """Whether all will fit, before a byte is fetched: the peak on each disk, as a download is deleted once unpacked."""
    used: Counter[int] = Counter()
    peak: Counter[int] = Counter()
    folders: dict[int, Path] = {}

    def take(folder: Path, n_bytes: int) -> None:
        disk = nearest_existing(folder).stat().st_dev
        folders.setdefault(disk, folder)
        used[disk] += n_bytes
        peak[disk] = max(peak[disk], used[disk])

    for archive, targets in missing.items():
        by_hand, arrived = archive.users_copy, Partial(archive).size
        size = archive.size or bytes_under(by_hand) or arrived
        to_delete, to_fetch = (0, 0) if by_hand.exists() else (max(size, arrived), max(size - arrived, 0))
        take(by_hand.parent, to_fetch)
        for target in targets:
            # What is half unpacked is either about to be removed, or is another run doing this work.
            take(target.parent, max((archive.unpacked_size or size) - bytes_under(staging_path(target)), 0))
        take(by_hand.parent, -to_delete)

    names = list_some([archive.filename for archive in missing])
    for disk, folder in folders.items():
        if peak[disk]:
            require_space(f"fetch {names}", peak[disk], folder)


def _fetch_one(archive: Archive, targets: Sequence[Path], progress: Progress) -> None:
    def install(file: Path) -> None:
        for target in targets:
            if archive.unpack:
                unpack(file, target, progress)
            else:
                _copy(file, target)

    by_hand = archive.users_copy
    if not by_hand.exists():
        _download(archive, install, progress)
        return
    fault = find_fault(archive, by_hand, progress)
    if fault and not any(
        find_fault(archive.as_sent_by(url), by_hand, progress) is None for url in archive.packed_apart
    ):
        raise InputError(f"{by_hand} holds {fault}. Replace it with a complete copy, or move it away and run again.")
    Partial(archive).discard()
    install(by_hand)
    if fault:
        warn(f"{by_hand} holds {fault}. It unpacks whole, so it is taken for another packing of the same files.")


def _copy(source: Path, target: Path) -> None:
    with locked(target):
        if not target.exists():
            with staged(target) as staging, source.open("rb") as original, staging.open("wb") as copy:
                shutil.copyfileobj(original, copy)
                copy.flush()
                os.fsync(copy.fileno())


def _download(archive: Archive, install: Callable[[Path], None], progress: Progress) -> None:
    """Hand a verified copy to `install`, then delete it. The caller holds the archive's lock."""
    causes = []
    may_pass = tried_https = False
    for url in addresses_of(archive):
        if tried_https and url.scheme != "https":
            causes.append(f"{host_of(url)} was not tried, because plain http is no fall-back for https")
            continue
        tried_https = url.scheme == "https"
        try:
            _download_from(url, archive.as_sent_by(str(url)), install, progress)
        except AddressError as error:
            causes.append(f"{host_of(url)} {error}")
            may_pass |= isinstance(error, TransientError)
            logger.info("No %s: %s", archive.filename, causes[-1])
        else:
            return
    summary = f"Cannot download {archive.filename}: {'; '.join(causes)}."
    if may_pass:
        raise DownloadError(f"{summary}\nRun again later: what has arrived is kept. Or {_other_ways(archive)}")
    raise EacpError(f"{summary}\nInstead, {_other_ways(archive)}")


def _other_ways(archive: Archive) -> str:
    sources = " or ".join(without_secrets(httpx.URL(url)) for url in archive.urls)
    by_hand = f"fetch it by hand{sources and ' from '}{sources} and save it as {archive.users_copy}"
    return f"{by_hand}, or name a mirror in EACP_MIRROR. {archive.own_copy}".rstrip()


def _download_from(url: httpx.URL, archive: Archive, install: Callable[[Path], None], progress: Progress) -> None:
    partial = Partial(archive)
    while True:
        transfer = Transfer(archive, url, partial, progress)
        transfer.run()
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
        if archive.has_checksum:
            raise  # Every address would send the same bytes.
        return f"a file that cannot be unpacked: {error.reason}"
    return None
