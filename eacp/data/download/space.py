"""Whether all that is missing will fit, worked out before the first byte is fetched."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

from eacp.data.download.archive import Archive
from eacp.data.download.disk import bytes_under, free_bytes, nearest_existing, require_space, staging_path
from eacp.data.download.partial import Partial, users_copy
from eacp.errors import list_some


def check_space(missing: Mapping[Archive, Sequence[Path]]) -> None:
    """Follows the work in its order and finds the peak on each disk, as each download is deleted once unpacked."""
    used: Counter[int] = Counter()
    peak: Counter[int] = Counter()
    folders: dict[int, Path] = {}

    def take(folder: Path, n_bytes: int) -> None:
        disk = nearest_existing(folder).stat().st_dev
        folders.setdefault(disk, folder)
        used[disk] += n_bytes
        peak[disk] = max(peak[disk], used[disk])

    for archive, targets in missing.items():
        by_hand, arrived = users_copy(archive), Partial(archive).size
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
            require_space(f"fetch {names}", peak[disk], folder, free_bytes(folder))
