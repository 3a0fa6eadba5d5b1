"""Making sure that data is on the disk: from the user's own archive, or from the first address that delivers it."""

import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path

import httpx

from eacp.data.download.archive import Archive
from eacp.data.download.client import AddressError, addresses_of, download, without_secrets
from eacp.data.download.unpacking import BadArchiveError, unpack
from eacp.data.progress import Progress, no_progress
from eacp.errors import DownloadError, EacpError, InputError, explain, list_some, warn
from eacp.store.files import bytes_under, locked, require_space, staged, staging_path
from eacp.store.places import data_folder


def fetch(wanted: Sequence[tuple[Archive, Path]], progress: Progress = no_progress) -> None:
    """Make each target from its archive. A target appears by one rename, so one that exists is complete."""
    missing = [(archive, target) for archive, target in wanted if not target.exists()]
    check_space({archive: [target] for archive, target in missing})
    for archive, target in missing:
        with locked(archive.users_copy):
            if not target.exists():
                (_use_own_copy if archive.users_copy.exists() else _try_addresses)(archive, target, progress)
                archive.partial.unlink(missing_ok=True)


def check_space(missing: Mapping[Archive, Sequence[Path]]) -> None:
    """Whether all will fit, before a byte is fetched. A download is deleted once it is unpacked."""
    used = peak = 0
    for archive, targets in missing.items():
        size = 0 if archive.users_copy.exists() else archive.size or 0
        # What is half unpacked is either about to be removed, or is another run doing this work.
        used += sum((archive.unpacked_size or archive.size or 0) - bytes_under(staging_path(each)) for each in targets)
        used -= bytes_under(archive.partial)
        peak = max(peak, used + size)
    if peak:
        require_space(f"fetch {list_some([archive.filename for archive in missing])}", peak, data_folder())


def _install(archive: Archive, file: Path, target: Path, progress: Progress) -> None:
    if archive.unpack:
        unpack(file, target, progress)
    else:
        with staged(target) as draft:
            shutil.copyfile(file, draft)


def _use_own_copy(archive: Archive, target: Path, progress: Progress) -> None:
    file = archive.users_copy
    try:
        fault = archive.fault_in(file)
    except OSError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}. Check its permissions.") from error
    if fault and not archive.packed_apart:
        raise InputError(f"{file} holds {fault}. Replace it with a complete copy, or move it away and run again.")
    _install(archive, file, target, progress)
    if fault:
        warn(f"{file} holds {fault}. It unpacks whole, so it is taken for another packing of the same files.")


def _try_addresses(archive: Archive, target: Path, progress: Progress) -> None:
    causes, may_pass, tried_https = [], False, False
    for url in addresses_of(archive):
        try:
            if tried_https and url.scheme != "https":
                raise AddressError("was not tried, because plain http is no fall-back for https")
            tried_https = url.scheme == "https"
            return _take_from(url, archive.as_sent_by(str(url)), target, progress)
        except AddressError as error:
            causes.append(f"{url.netloc.decode()} {error}")
            may_pass |= isinstance(error, DownloadError)
    sources = " or ".join(without_secrets(httpx.URL(url)) for url in archive.urls)
    raise (DownloadError if may_pass else EacpError)(
        f"Cannot download {archive.filename}: {'; '.join(causes) or 'it has no public address'}.\n"
        + ("Run again later: what has arrived is kept. Or" if may_pass else "Instead,")
        + f" fetch it by hand{sources and ' from '}{sources} and save it as {archive.users_copy}, "
        f"or name a mirror in EACP_MIRROR. {archive.own_copy}".rstrip()
    )


def _take_from(url: httpx.URL, archive: Archive, target: Path, progress: Progress) -> None:
    # A fault may lie in the bytes from before, and then this address gets another try from the start.
    for _ in range(2 if archive.partial.exists() else 1):
        download(url, archive, progress)
        try:
            if not (fault := archive.fault_in(archive.partial)):
                return _install(archive, archive.partial, target, progress)
        except BadArchiveError as error:  # Without a checksum, unpacking is the only test.
            if archive.has_checksum:
                raise  # Every address would send the same bytes.
            fault = f"a file that cannot be unpacked: {explain(error.__cause__ or error)}"
        archive.partial.unlink()
    raise AddressError(f"sent {fault}")
