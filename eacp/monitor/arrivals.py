"""Which of a folder's images are new, and whole."""

import os
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from eacp.data.images import find_images
from eacp.data.images.decoding import decode
from eacp.data.imageset import ImageSet
from eacp.errors import BROKEN_LINK, InputError, name_obstacle
from eacp.monitor.ledger import Ledger
from eacp.store.index import SETTLING_NANOSECONDS, file_digests, key_of, stamp_of

# A decoder accepts these files without their last bytes, or with zeros where the rest is yet to come.
END_MARKS = {b"\xff\xd8": b"\xff\xd9", b"\x89P": b"IEND\xaeB`\x82"}
START_OF_SCAN = b"\xff\xda"
# After this long without a change, a file is as whole as it will get.
ABANDONED_NANOSECONDS = 600 * 10**9


class Arrivals(NamedTuple):
    present: ImageSet
    """Every image that is at rest, oldest first."""
    new: list[int]
    unfinished: list[str]
    unreadable: list[str]


def find_arrivals(name: str, folder: Path, ledger: Ledger) -> Arrivals:
    kinds = {file: name_obstacle(folder / file) for file in find_images(folder)}
    non_files = [f"{file} ({kind})" for file, kind in kinds.items() if kind and not kind.startswith(BROKEN_LINK)]
    stamps = stamps_of(folder, [file for file, kind in kinds.items() if not kind])
    changing = still_changing(folder, stamps)
    resting = sorted(stamps.keys() - changing, key=lambda file: (stamps[file][0], file))
    digests = readable_digests(folder, resting)
    present = ImageSet(name, str(folder), list(digests), labels=None, digests=list(digests.values()))

    unseen = _unseen(present, ledger)
    old = {file for file, stamp in stamps.items() if time.time_ns() - stamp[1] > ABANDONED_NANOSECONDS}
    with ThreadPoolExecutor() as pool:
        whole = list(pool.map(lambda row: _is_whole(present.path(row), present.ids[row] in old), unseen))
    faulty = {present.ids[row] for row, is_whole in zip(unseen, whole, strict=True) if not is_whole}
    faulty |= set(resting) - digests.keys()
    new = [row for row, is_whole in zip(unseen, whole, strict=True) if is_whole]
    return Arrivals(present, new, sorted(changing | (faulty - old)), sorted([*non_files, *faulty & old]))


def stamps_of(folder: Path, files: list[str]) -> dict[str, list[int]]:
    stamps = {}
    for file in files:
        with suppress(OSError):  # gone since it was listed
            stamps[file] = stamp_of(folder / file)
    return stamps


def stamp_of_all(places: list[Path]) -> str:
    """Changes with any of these files, or any file in these folders."""
    within = (f"{parent}/{name}" for place in places for parent, _, names in os.walk(place) for name in names)
    return key_of(stamps_of(Path(), [*map(str, places), *within]))


def still_changing(folder: Path, stamps: dict[str, list[int]]) -> set[str]:
    """Fresh files are watched for a moment, as the clock of whatever writes them may not be ours."""
    fresh = [file for file, stamp in stamps.items() if time.time_ns() - max(stamp[:2]) < SETTLING_NANOSECONDS]
    if fresh:
        time.sleep(SETTLING_NANOSECONDS / 1e9)
    later = stamps_of(folder, fresh)
    return {file for file in fresh if later.get(file) != stamps[file]}


def readable_digests(folder: Path, files: list[str]) -> dict[str, str]:
    try:
        return dict(zip(files, file_digests([folder / file for file in files], folder), strict=True))
    except InputError:
        middle = len(files) // 2
        return readable_digests(folder, files[:middle]) | readable_digests(folder, files[middle:]) if middle else {}


def _unseen(present: ImageSet, ledger: Ledger) -> list[int]:
    """A file that was moved or renamed is not new. A second copy is, and so is new content under an old name."""
    handled: Counter[tuple[str, str]] = Counter()
    for number in ledger.numbers():
        handled.update(zip(*ledger.read(number, "id", "sha256").to_pydict().values(), strict=True))
    files = list(zip(present.row_names(), present.digests, strict=True))
    moved = Counter(digest for _, digest in (handled - Counter(files)).elements())
    unseen = []
    for row, (name, digest) in enumerate(files):
        if (name, digest) not in handled:
            moved[digest] -= 1
            if moved[digest] < 0:
                unseen.append(row)
    return unseen


def _is_whole(path: Path, is_old: bool) -> bool:
    try:
        content = path.read_bytes()
        decode(content, path, quiet=True)
    except (OSError, InputError):
        return False
    # From the last scan on, as a JPEG's thumbnail has an end mark of its own.
    tail = content[max(content.rfind(START_OF_SCAN), 0) :] if content.startswith(b"\xff\xd8") else content
    return is_old or END_MARKS.get(content[:2], b"") in tail
