"""Making sure that data is on the disk."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

from eacp.data.download.addresses import addresses_of
from eacp.data.download.archive import Archive
from eacp.data.download.disk import locked, staged
from eacp.data.download.downloading import download, other_ways
from eacp.data.download.partial import Partial, users_copy
from eacp.data.download.space import check_space
from eacp.data.download.unpacking import unpack
from eacp.data.download.verifying import find_fault
from eacp.data.progress import Progress, no_progress
from eacp.errors import EacpError, InputError


def fetch(wanted: Sequence[tuple[Archive, Path]], progress: Progress = no_progress) -> None:
    """Make each target from its archive. A target appears by one rename, so one that exists is complete."""
    missing: dict[Archive, list[Path]] = {}
    for archive, target in dict.fromkeys(wanted):
        if not target.exists():
            missing.setdefault(archive, []).append(target)
    for archive in missing:
        if not users_copy(archive).exists() and not addresses_of(archive):
            raise EacpError(f"{archive.filename} has no public address. To use it, {other_ways(archive)}.")
    check_space(missing)
    for archive, targets in missing.items():
        with locked(users_copy(archive)):
            if not all(target.exists() for target in targets):
                _fetch_one(archive, targets, progress)


def _fetch_one(archive: Archive, targets: Sequence[Path], progress: Progress) -> None:
    def install(file: Path) -> None:
        for target in targets:
            if archive.unpack:
                unpack(file, target, progress)
            else:
                _copy(file, target)

    by_hand = users_copy(archive)
    if not by_hand.exists():
        download(archive, install, progress)
        return
    if fault := find_fault(archive, by_hand, progress):
        raise InputError(f"{by_hand} holds {fault}. Replace it with a complete copy, or move it away and run again.")
    Partial(archive).discard()
    install(by_hand)


def _copy(source: Path, target: Path) -> None:
    with locked(target):
        if not target.exists():
            with staged(target) as staging, source.open("rb") as original, staging.open("wb") as copy:
                shutil.copyfileobj(original, copy)
                copy.flush()
                os.fsync(copy.fileno())
