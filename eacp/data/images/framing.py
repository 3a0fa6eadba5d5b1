"""Know ImageNet-C's files, which are resized and cropped already, by where they lie."""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path

from PIL import Image

from eacp.data.corruptions import CORRUPTIONS, SEVERITIES
from eacp.data.listing import VALIDATION_NAME
from eacp.errors import warn
from eacp.store.files import open_plain

# As in fog/3/n01440764/, with or without the class folder.
PUBLISHED_FOLDER = re.compile(rf"/({'|'.join(CORRUPTIONS)})/({'|'.join(SEVERITIES)})(/[^/]+)?$", re.IGNORECASE)
PUBLISHED_SIZE = (224, 224)
MOST_LINKS = 40
FILES_QUESTIONED = 8


def find_framed(paths: Sequence[Path]) -> list[bool]:
    """Whether each file is ImageNet-C's, by its path or that of any link on the way to it."""

    @cache
    def is_published(folder: Path) -> bool:
        spellings = (os.path.abspath(folder), os.path.realpath(folder))  # noqa: PTH100
        return any(PUBLISHED_FOLDER.search(Path(spelling).as_posix()) for spelling in spellings)

    framed = [_leads_to(path, is_published) for path in paths]
    _question([path for path, known in zip(paths, framed, strict=True) if not known])
    return framed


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
