"""Decode batches of images, in other processes if there are cores for it, and bring them to the device."""

import math
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eacp.data.imageset import ImageSet
from eacp.inference.decoder_pool import Pictures, decode_batch, decode_elsewhere
from eacp.models.hardware import Hardware
from eacp.models.preprocessing import Preprocessing
from eacp.store.index import key_of
from eacp.store.places import local_folder

MOST_OF_FREE_DISK = 0.25
# Each holds a whole photo, and more would queue for the interpreter.
MOST_THREADS = 4


class Spool:
    """Decoded pictures, kept for the next pass. They lie in a temporary file, so memory stays flat."""

    def __init__(self, size: tuple[int, int]) -> None:
        self._shape, self._lock = (*size, 3), threading.Lock()
        self._offsets: dict[str, int] = {}
        self._file = tempfile.TemporaryFile(dir=local_folder(), buffering=0)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def holds(self, contents: list[str]) -> bool:
        return all(content in self._offsets for content in contents)

    def reserve(self, contents: set[str]) -> bool:
        """Whether there is room for all. It is taken at once, so that passes in other processes do not count on it."""
        size = len(contents | self._offsets.keys()) * math.prod(self._shape)
        with suppress(OSError):
            if size < MOST_OF_FREE_DISK * shutil.disk_usage(local_folder()).free:
                if hasattr(os, "posix_fallocate"):
                    os.posix_fallocate(self._file.fileno(), 0, size)
                return True
        return False

    def add(self, contents: list[str], pictures: Pictures) -> None:
        # What a full disk refuses is decoded again.
        with self._lock, suppress(OSError):
            for content, picture in zip(contents, pictures, strict=True):
                offset = self._file.seek(len(self._offsets) * picture.size)
                if content not in self._offsets and self._file.write(picture.data) == picture.size:
                    self._offsets[content] = offset

    def read(self, contents: list[str]) -> Pictures:
        pictures = np.empty((len(contents), *self._shape), np.uint8)
        with self._lock:
            for content, picture in zip(contents, pictures, strict=True):
                self._file.seek(self._offsets[content])
                self._file.readinto(picture.data)
        return pictures


def load_batches(
    images: ImageSet,
    batches: list[list[int]],
    preprocessing: Preprocessing,
    hardware: Hardware,
    *,
    shared: bool = False,
) -> Generator[Tensor, None, None]:
    """The model's input for each list of rows. Pictures that are shared with another pass are decoded once."""
    with closing(_decode(map(images.take, batches), preprocessing, hardware.workers)) as decoded:
        pictures: Iterator[Pictures] = decoded
        if shared and (spool := spool_for(images, preprocessing)):
            pictures = _through(spool, [[images.content(row) for row in rows] for rows in batches], decoded)
        for pixels in pictures:
            # Bytes cross to the device, a quarter the size of the floats made from them there.
            yield to_inputs(torch.from_numpy(pixels).to(hardware.device), preprocessing)


def _decode(batches: Iterator[ImageSet], preprocessing: Preprocessing, workers: int) -> Generator[Pictures, None, None]:
    if workers:
        yield from decode_elsewhere(batches, preprocessing, workers)
        return
    # The network waits meanwhile, so its cores are free. Corruptions take turns at NumPy's global generator.
    with ThreadPoolExecutor(min(MOST_THREADS, torch.get_num_threads())) as threads:
        for images in batches:
            yield decode_batch(images, preprocessing, map if images.on_the_fly else threads.map)


def _through(spool: Spool, batches: list[list[str]], decoded: Iterator[Pictures]) -> Iterator[Pictures]:
    if all(map(spool.holds, batches)):
        yield from map(spool.read, batches)
        return
    fits = spool.reserve({content for contents in batches for content in contents})
    for contents, pictures in zip(batches, decoded, strict=True):
        if fits:
            spool.add(contents, pictures)
        yield pictures


def to_inputs(pixels: Tensor, preprocessing: Preprocessing) -> Tensor:
    """From framed pictures, as bytes with the channels last."""
    mean, std = (torch.tensor(v, device=pixels.device).view(3, 1, 1) for v in (preprocessing.mean, preprocessing.std))
    inputs = pixels.permute(0, 3, 1, 2).contiguous().float().div_(255)
    return (_standardise(inputs) if preprocessing.standardise else inputs).sub_(mean).div_(std)


def _standardise(inputs: Tensor) -> Tensor:
    deviation, mean = torch.std_mean(inputs, dim=(2, 3), keepdim=True)
    return (inputs - mean) / deviation.where(deviation > 0, 1)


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
