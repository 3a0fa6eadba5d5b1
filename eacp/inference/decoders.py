"""Decode batches of images, in other processes if there are cores for it, and bring them to the device."""

import math
import shutil
import tempfile
import threading
import weakref
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from eacp.data.imageset import ImageSet
from eacp.errors import EacpError
from eacp.models.hardware import Hardware
from eacp.models.preprocessing import Preprocessing, read_picture
from eacp.store.index import key_of
from eacp.store.places import local_folder

MOST_OF_FREE_DISK = 0.25


class Spool:
    """Decoded pictures, kept for the next pass. They lie in a temporary file, so memory stays flat."""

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


def load_batches(
    images: ImageSet,
    batches: list[list[int]],
    preprocessing: Preprocessing,
    hardware: Hardware,
    *,
    shared: bool = False,
) -> Iterator[Tensor]:
    """The model's input for each list of rows. Pictures that are shared with another pass are decoded once."""
    decoded = _decode(images, batches, preprocessing, hardware)
    if shared and (spool := spool_for(images, preprocessing)):
        decoded = _through(spool, [[images.content(row) for row in rows] for rows in batches], decoded)
    for pixels in decoded:
        # Bytes cross to the device, a quarter the size of the floats made from them there.
        yield to_inputs(pixels.to(hardware.device, non_blocking=hardware.is_cuda), preprocessing)


def _decode(
    images: ImageSet, batches: list[list[int]], preprocessing: Preprocessing, hardware: Hardware
) -> Iterator[Tensor]:
    loader = DataLoader(
        _Batches(images, batches, preprocessing),
        batch_size=None,
        num_workers=min(hardware.workers, len(batches)),
        pin_memory=hardware.is_cuda,
    )
    for pixels in loader:
        if isinstance(pixels, EacpError):
            raise pixels
        yield pixels


def _through(spool: Spool, batches: list[list[str]], decoded: Iterator[Tensor]) -> Iterator[Tensor]:
    if all(map(spool.holds, batches)):
        yield from (torch.from_numpy(spool.read(contents)) for contents in batches)
        return
    fits = spool.has_room(sum(map(len, batches)))
    for contents, pixels in zip(batches, decoded, strict=True):
        if fits:
            spool.add(contents, pixels.numpy())
        yield pixels


def to_inputs(pixels: Tensor, preprocessing: Preprocessing) -> Tensor:
    """From framed pictures, as bytes with the channels last."""
    mean, std = (torch.tensor(v, device=pixels.device).view(3, 1, 1) for v in (preprocessing.mean, preprocessing.std))
    inputs = pixels.permute(0, 3, 1, 2).contiguous().float().div_(255)
    return (_standardise(inputs) if preprocessing.standardise else inputs).sub_(mean).div_(std)


def _standardise(inputs: Tensor) -> Tensor:
    deviation, mean = torch.std_mean(inputs, dim=(2, 3), keepdim=True)
    return (inputs - mean) / deviation.where(deviation > 0, 1)


class _Batches(Dataset[Tensor | EacpError]):
    def __init__(self, images: ImageSet, batches: list[list[int]], preprocessing: Preprocessing) -> None:
        self.images, self.batches, self.preprocessing = images, batches, preprocessing

    def __len__(self) -> int:
        return len(self.batches)

    def __getitem__(self, index: int) -> Tensor | EacpError:
        try:
            pictures = [np.asarray(read_picture(self.images, row, self.preprocessing)) for row in self.batches[index]]
            return torch.from_numpy(np.stack(pictures))
        except EacpError as error:
            # Raised in a worker, it would come back wrapped in a traceback.
            return error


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
