"""Arrays that are slow to make and will be wanted again. They wait in an unnamed file, so memory stays flat."""

import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Hashable
from contextlib import suppress
from functools import cached_property
from io import FileIO
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.store.places import local_folder

MOST_OF_FREE_DISK = 0.25


class Spool:
    """What the disk refuses is not kept, and must be made again."""

    def __init__(self) -> None:
        self._lock, self._end = threading.Lock(), 0
        self._places: dict[Hashable, tuple[int, tuple[int, ...], np.dtype[Any]]] = {}

    @cached_property
    def _file(self) -> FileIO:
        file = tempfile.TemporaryFile(dir=local_folder(), buffering=0)  # noqa: SIM115
        weakref.finalize(self, file.close)
        return file

    def __contains__(self, key: Hashable) -> bool:
        return key in self._places

    def reserve(self, n_bytes: int) -> bool:
        """Whether there is room for so much more. It is taken at once, so that other processes do not count on it."""
        with self._lock, suppress(OSError):
            local_folder().mkdir(parents=True, exist_ok=True)
            if (size := self._end + n_bytes) < MOST_OF_FREE_DISK * shutil.disk_usage(local_folder()).free:
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(self._file.fileno(), 0, size)
                return True
        return False

    def add(self, key: Hashable, array: NDArray[Any]) -> None:
        with self._lock, suppress(OSError):
            self._file.seek(self._end)
            if key not in self and self._file.write(np.ascontiguousarray(array).data) == array.nbytes:
                self._places[key] = self._end, array.shape, array.dtype
                self._end += array.nbytes

    def __getitem__(self, key: Hashable) -> NDArray[Any]:
        offset, shape, dtype = self._places[key]
        array = np.empty(shape, dtype)
        with self._lock:
            self._file.seek(offset)
            self._file.readinto(array.data)
        return array
