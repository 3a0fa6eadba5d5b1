"""The names by which a table's texts and images are known."""

import re

from eacp.data.images import SUFFIXES

TEXT = "text"
IMAGE_SUFFIX = "(?i:" + "|".join(map(re.escape, sorted(SUFFIXES))) + ")"
_IMAGE_NAME = re.compile(f".{IMAGE_SUFFIX}$")


def has_image_suffix(cell: str) -> bool:
    return bool(_IMAGE_NAME.search(cell))
