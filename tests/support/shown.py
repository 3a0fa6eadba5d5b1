"""Whether a program printed what a page of the manual shows."""

import re

import pytest

NUMBER = r"(\d+\.\d+)"


def shows(shown, printed):
    """`...` stands for any text. A decimal may differ a little, as it does between processors."""
    shown, printed = (" ".join(re.sub("─+", "─", text).split()) for text in (shown, printed))
    parts = [re.split(NUMBER, part.strip()) for part in shown.split("...")]
    pattern = ".*?".join(NUMBER.join(map(re.escape, part[::2])) for part in parts)
    wanted = [float(number) for part in parts for number in part[1::2]]
    found = re.fullmatch(pattern, printed)
    return bool(found) and [*map(float, found.groups())] == pytest.approx(wanted, abs=0.011, rel=0.005)
