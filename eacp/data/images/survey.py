"""What the image files of a listing show, however they were listed: their depth, damage, and ImageNet-C's framing."""

import os
import re
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from PIL import Image

from eacp.data.corruptions import CORRUPTIONS, SEVERITIES
from eacp.data.images.decoding import DECODING_VERSION, decode
from eacp.data.images.deep import is_deep, read_deep
from eacp.data.listing import VALIDATION_NAME
from eacp.errors import InputError, warn
from eacp.store.files import open_plain
from eacp.store.index import key_of, recall, remember

ORDINARY, DEEP, DIM = range(3)
# ImageNet-C's, as in fog/3/n01440764/, with or without the class folder.
PUBLISHED_FOLDER = re.compile(rf"/({'|'.join(CORRUPTIONS)})/({'|'.join(SEVERITIES)})(/[^/]+)?$", re.IGNORECASE)
PUBLISHED_SIZE = (224, 224)
MOST_LINKS = 40
FILES_QUESTIONED = 8


def survey_depths(paths: Sequence[Path], digests: Sequence[str], group: str) -> list[int]:
    """For each file ORDINARY, DEEP, or DIM for a deep one that leaves its top bits unused."""
    return _once_for_each_content(["depths", group], _depth, paths, digests)


def survey_readable(paths: Sequence[Path], digests: Sequence[str], group: str, bits: int | None) -> list[bool]:
    return _once_for_each_content(["readable", group, bits], partial(_decodes, bits=bits), paths, digests)


def find_framed(paths: Sequence[Path]) -> list[bool]:
    """Whether each file is ImageNet-C's, and so cropped already, by its path or that of any link on the way to it."""

    @cache
    def is_published(folder: Path) -> bool:
        spellings = (os.path.abspath(folder), os.path.realpath(folder))  # noqa: PTH100
        return any(PUBLISHED_FOLDER.search(Path(spelling).as_posix()) for spelling in spellings)

    framed = [_leads_to(path, is_published) for path in paths]
    _question([path for path, known in zip(paths, framed, strict=True) if not known])
    return framed


def _once_for_each_content(
    question: list[Any], answer: Callable[[Path], Any], paths: Sequence[Path], digests: Sequence[str]
) -> list[Any]:
    key = key_of([*question, DECODING_VERSION])
    known: dict[str, Any] = recall(key) or {}
    if unknown := {digest: path for digest, path in zip(digests, paths, strict=True) if digest not in known}:
        with ThreadPoolExecutor(4) as pool:  # few, as each may hold a whole deep picture
            known |= zip(unknown, pool.map(answer, unknown.values()), strict=True)
        remember(key, known)
    return [known[digest] for digest in digests]


def _decodes(path: Path, bits: int | None) -> bool:
    with suppress(InputError), open_plain(path) as file:
        decode(file.read(), path, bits, quiet=True)
        return True
    return False


def _depth(path: Path) -> int:
    try:
        with open_plain(path) as file:
            if not is_deep(file):
                return ORDINARY
    except OSError as error:
        raise InputError(f"Cannot read {path} any more: {error.strerror}. Run again.") from error
    with suppress(Exception):  # A damaged file fails by name when it is decoded.
        return DIM if read_deep(path.read_bytes(), path).is_dim else DEEP
    return DEEP


def _leads_to(path: Path, is_published: Callable[[Path], bool]) -> bool:
    for _ in range(MOST_LINKS):
        if VALIDATION_NAME.search(path.name) and is_published(path.parent):
            return True
        try:
            path = path.parent / path.readlink()
        except OSError:  # it is no link
            break
    return False


def _question(paths: list[Path]) -> None:
    """A copy that has lost its folders cannot be told from validation images that were scaled to that size."""
    named = [path for path in paths if VALIDATION_NAME.search(path.name)][:FILES_QUESTIONED]
    if named and all(map(_has_published_size, named)):
        warn(
            f"Images such as {named[0]} have ImageNet-C's names and size, but not its folders, so they are cropped "
            "again. If they are ImageNet-C's, keep them in folders such as fog/3/, or link to them there."
        )


def _has_published_size(path: Path) -> bool:
    with suppress(Exception), open_plain(path) as file, Image.open(file, formats=["JPEG", "PNG"]) as image:
        return image.size == PUBLISHED_SIZE
    return False
