"""Decode batches of images, in other processes if there are cores for it, and bring them to the device."""

import math
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eacp.data.imageset import ImageSet
from eacp.inference.cached.decoding_processes import Pictures, decode_batch, decode_elsewhere
from eacp.models.hardware import Hardware
from eacp.models.preprocessing import Preprocessing
from eacp.store.index import key_of
from eacp.store.spool import Spool

# Each holds a whole photo, and more would queue for the interpreter.
MOST_THREADS = 4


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
        if shared:
            contents = [[images.content(row) for row in rows] for rows in batches]
            pictures = _through(spool_for(images, preprocessing), contents, decoded, preprocessing.size)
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


def _through(
    spool: Spool, batches: list[list[str]], decoded: Iterator[Pictures], size: tuple[int, int]
) -> Iterator[Pictures]:
    missing = {content for contents in batches for content in contents if content not in spool}
    if not missing:
        yield from (np.stack([spool[content] for content in contents]) for contents in batches)
        return
    fits = spool.reserve(len(missing) * math.prod(size) * 3)
    for contents, pictures in zip(batches, decoded, strict=True):
        if fits:
            for content, picture in zip(contents, pictures, strict=True):
                spool.add(content, picture)
        yield pictures


def to_inputs(pixels: Tensor, preprocessing: Preprocessing) -> Tensor:
    """From framed pictures, as bytes with the channels last."""
    mean, std = (torch.tensor(v, device=pixels.device).view(3, 1, 1) for v in (preprocessing.mean, preprocessing.std))
    inputs = pixels.permute(0, 3, 1, 2).contiguous().float().div_(255)
    return (_standardise(inputs) if preprocessing.standardise else inputs).sub_(mean).div_(std)


def _standardise(inputs: Tensor) -> Tensor:
    deviation, mean = torch.std_mean(inputs, dim=(2, 3), keepdim=True)
    return (inputs - mean) / deviation.where(deviation > 0, 1)


def spool_for(images: ImageSet, preprocessing: Preprocessing) -> Spool:
    """Only the latest data's is kept."""
    making: list[Any] = [images.name, images.framed, images.on_the_fly, images.corruption, images.severity]
    making += [images.corruption_seed, preprocessing.model_dump(mode="json")]
    return _latest(key_of(making))


@lru_cache(maxsize=1)
def _latest(key: str) -> Spool:
    return Spool()
