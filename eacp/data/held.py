"""What was read from a file, held while the file stays the same, so that a run parses it once."""

import threading
import zlib
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

from eacp.data.textfiles import read_bytes
from eacp.store.index import stamp_of

T = TypeVar("T")

MOST_BYTES, MOST_ENTRIES = 2**30, 1024
# A file can change twice within one tick of its clock, so its stamp alone will not do.
CHECKED_BYTES = 2**20
_held: dict[Hashable, tuple[Hashable, int, Any]] = {}
_lock = threading.RLock()


def once(path: Path, what: Hashable, read: Callable[[], T], weigh: Callable[[T], int] = lambda _: 0) -> T:
    """The latest values are held, up to a total weight in bytes. Nobody may change one."""
    name, version = (path.absolute(), what), (zlib.crc32(read_bytes(path, CHECKED_BYTES)), *stamp_of(path))
    with _lock:
        if name not in _held or _held[name][0] != version:
            _held.pop(name, None)
            value = read()
            _held[name] = (version, weigh(value), value)
            for old in [*_held][:-1]:
                is_heavy = _held[old][1] and sum(weight for _, weight, _ in _held.values()) > MOST_BYTES
                if (is_heavy and _held[name][1]) or len(_held) > MOST_ENTRIES:
                    del _held[old]
        found: T = _held[name][2]
    return found
