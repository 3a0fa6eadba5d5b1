"""Sizes beyond any real use, at which a file is refused before it can exhaust the machine."""

from eacp.errors import InputError

MOST_PIXELS = 160_000_000
# Scaling up the short side of a longer strip would take gigabytes.
MOST_ELONGATION = 1000
MOST_METADATA_BYTES = 2**26
MOST_CLASSES = 100_000
MOST_ROWS = 20_000_000
MOST_OUTPUT_VALUES = 2**31


def check_limit(count: int, most: int, what: str, source: object, remedy: str) -> None:
    if count > most:
        raise InputError(f"{source} has {count:,} {what}, and the limit is {most:,}. {remedy}")


def check_picture_size(width: int, height: int, source: object) -> None:
    check_limit(width * height, MOST_PIXELS, "pixels", source, "Scale it down.")
    if max(width, height) > MOST_ELONGATION * min(width, height):
        raise InputError(f"{source} is {width:,} × {height:,} pixels: too thin a strip. Remove it.")
