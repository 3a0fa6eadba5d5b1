"""Decoded pictures, kept for the next pass over the same data. They lie in a temporary file, so memory stays flat."""

import math
import shutil
import tempfile
import threading
import weakref
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.data.imageset import ImageSet
from eacp.models.preprocessing import Preprocessing
from eacp.store.files import key_of, local_folder

MOST_OF_FREE_DISK = 0.25


class Spool:
    def __init__(self, size: tuple[int, int]) -> None:
        self._shape, self._lock = (*size, 3), threading.Lock()
        self._offsets: dict[str, int] = {}
        self._file = tempfile.TemporaryFile(dir=local_folder(), buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def holds(self, contents: list[str]) -> bool:
        return all(content in self._offsets for content in contents)

    def has_room(self, count: int) -> bool:
        return (len(self._offsets) + count) * math.prod(self._shape) < MOST_OF_FREE_DISK * shutil.disk_usage(
            local_folder()
        ).free

    def add(self, contents: list[str], pictures: NDArray[np.uint8]) -> None:
        # What a full disk refuses is decoded again.
        with self._lock, suppress(OSError):
            for content, picture in zip(contents, pictures, strict=True):
                offset = self._file.seek(len(self._offsets) * picture.size)
                if content not in self._offsets and self._file.write(picture.data) == picture.size:
                    self._offsets[content] = offset

    def read(self, contents: list[str]) -> NDArray[np.uint8]:
        pictures = np.empty((len(contents), *self._shape), np.uint8)
        with self._lock:
            for content, picture in zip(contents, pictures, strict=True):
                self._file.seek(self._offsets[content])
                self._file.readinto(picture.data)
        return pictures


def spool_for(images: ImageSet, preprocessing: Preprocessing) -> Spool | None:
    """Only the latest data's is kept."""
    making: list[Any] = [images.name, images.framed, images.on_the_fly, images.corruption, images.severity]
    making += [images.corruption_seed, preprocessing.model_dump(mode="json")]
    try:
        return _latest(key_of(making), preprocessing.size)
    except OSError:
        return None


@lru_cache(maxsize=1)
def _latest(key: str, size: tuple[int, int]) -> Spool:
    return Spool(size)
