"""Wildcards, lists and ranges in the names of data."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase


def select(pattern: str, options: Sequence[str]) -> list[str]:
    """The options that match, in their own order. Empty if any item of the list matches nothing.

    >>> select("1-2,5", "12345"), select("*_noise", ["fog", "shot_noise"])
    (['1', '2', '5'], ['shot_noise'])
    """
    items = [re.sub(r"^(\d)-(\d)$", r"[\1-\2]", item.strip()) for item in pattern.lower().split(",")]
    matches = [{option for option in options if fnmatchcase(option, item)} for item in items]
    return [option for option in options if any(option in found for found in matches)] if all(matches) else []
