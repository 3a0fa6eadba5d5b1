"""Which files have more than 8 bits a channel. Each content is looked at once, and the answer kept."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from PIL import Image

from eacp.data.images.decoding import DECODING_VERSION, decode_with_depth
from eacp.data.images.png import BIT_DEPTH_AT, is_deep_png
from eacp.data.images.samples import is_deep_ppm
from eacp.data.images.tiff import is_deep_tiff
from eacp.errors import InputError
from eacp.store.files import key_of, open_plain
from eacp.store.index import recall, remember

ORDINARY, DEEP = 0, 16


def survey_depths(paths: Sequence[Path], digests: Sequence[str], group: str) -> list[int]:
    """For each file ORDINARY, DEEP, or the number of bits that a deep one uses if that leaves its depth in doubt."""
    key = key_of(["depths", DECODING_VERSION, group])
    known: dict[str, int] = recall(key) or {}
    if unknown := {digest: path for digest, path in zip(digests, paths, strict=True) if digest not in known}:
        deep = {digest: path for digest, path in unknown.items() if _is_deep(path)}
        with ThreadPoolExecutor(4) as pool:  # few, as each holds a whole deep picture
            known |= dict.fromkeys(unknown, ORDINARY) | dict(zip(deep, pool.map(_depth, deep.values()), strict=True))
        remember(key, known)
    return [known[digest] for digest in digests]


def _is_deep(path: Path) -> bool:
    try:
        with open_plain(path) as file:
            start = file.read(BIT_DEPTH_AT + 1)
            file.seek(0)
            return _is_deep_ppm(file) if start.startswith(b"P") else is_deep_png(start) or is_deep_tiff(file)
    except OSError as error:
        raise InputError(f"Cannot read {path} any more: {error.strerror}. Run again.") from error


def _is_deep_ppm(file: BinaryIO) -> bool:
    with suppress(Exception), Image.open(file, formats=["PPM"]) as image:  # a damaged file fails when it is decoded
        return is_deep_ppm(image)
    return False


def _depth(path: Path) -> int:
    with suppress(OSError, InputError), open_plain(path) as file:
        return decode_with_depth(file.read(), path).doubtful_bits or DEEP
    return DEEP
