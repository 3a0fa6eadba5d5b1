"""An alarm from labels that come one after another, with a stated rate of false alarms.

It is Shiryaev and Roberts's: at every label a new gambler stakes 1 on misses, at odds that are fair if coverage is the
level. While it is at least that, their wealth grows by at most 1 a label on average. So an alarm at a wealth of W comes
after W labels or more on average, and within n labels with a chance of at most n / W.
"""

import math

import numpy as np

from eacp.conformal.arrays import Mask

LABELS_PER_FALSE_ALARM = 10_000
# The share of its wealth that each bet loses on a covered row. Being under 1, it is a valid bet at any level.
STAKES = np.array([[0.045], [0.09], [0.18], [0.36]])
# At a level of 1 the fair odds are endless. Any lower odds are valid too.
LEAST_MISS_RATE = 1e-9


def first_alarm(covered: Mask, level: float) -> range | None:
    """The labels from the likeliest start of a fall up to the one that sounds the alarm, if any does."""
    if level <= 0:
        return None
    odds = level / max(1 - level, LEAST_MISS_RATE)
    gains = np.where(covered, np.log1p(-STAKES), np.log1p(STAKES * odds))
    after = np.cumsum(gains, axis=1)
    before = after - gains
    wealth = after + np.logaddexp.accumulate(-before, axis=1)
    reached = np.flatnonzero(np.logaddexp.reduce(wealth) >= math.log(LABELS_PER_FALSE_ALARM * len(STAKES)))
    if not len(reached):
        return None
    last = int(reached[0])
    return range(int(before[wealth[:, last].argmax(), : last + 1].argmin()), last + 1)


def alarms(covered: Mask, level: float) -> list[range]:
    """All of them, starting afresh after each."""
    found: list[range] = []
    start, reach = 0, 64
    while True:
        # Looking only so far ahead keeps a long run of alarms from costing the square of its length.
        if stretch := first_alarm(covered[start : start + reach], level):
            found.append(range(start + stretch.start, start + stretch.stop))
            start, reach = start + stretch.stop, 64
        elif start + reach >= len(covered):
            return found
        else:
            reach *= 4
