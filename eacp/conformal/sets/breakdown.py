"""Coverage for each class or group, and whether it lies below a target by more than luck explains."""

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.classes.names import Name
from eacp.conformal.sets.metrics import wilson_interval

RISK = 0.05
"""Of calling any class or group short, of all that are looked at together, when none is."""


class Coverage(NamedTuple):
    """Of one class or group, over its ``n`` rows that belong to a class."""

    name: Name
    n: int
    coverage: float
    coverage_low: float
    coverage_high: float
    mean_size: float
    p_value: float
    """The chance of so few hits, if its true coverage were the target."""
    is_short: bool
    """Whether that is more than luck explains, given how many were looked at."""


@dataclass(frozen=True)
class Breakdown:
    """A column for each total, over the classes or groups that have rows. Totals are short to store."""

    alpha: float
    indices: list[int]
    names: list[Name]
    counts: list[int]
    hits: list[float]
    sizes: list[float]
    worth: list[float] | None = None
    """How many independent rows each count is worth, where that is fewer."""

    @staticmethod
    def of(alpha: float, names: Sequence[Name], members: Ints, covered: Mask, sizes: Ints) -> "Breakdown":
        """``members`` has each row's place in ``names``."""
        present = np.unique(members).tolist()
        totals = (np.bincount(members, each)[present].astype(np.int64).tolist() for each in (None, covered, sizes))
        return Breakdown(alpha, present, [names[index] for index in present], *totals)

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def coverages(self) -> Floats:
        found: Floats = np.array(self.hits) / np.array(self.counts)
        return found

    @property
    def gap(self) -> float:
        """The mean distance from the target, to either side (Ding et al., 2023)."""
        return float(np.abs(self.coverages - (1 - self.alpha)).mean())

    @cached_property
    def p_values(self) -> Floats:
        return self.chances(1 - self.alpha)

    def chances(self, level: float) -> Floats:
        """Of no more hits than these at a true coverage of ``level``: the binomial tail."""
        from scipy.special import betainc

        n = np.array(self.worth or self.counts, float)
        hits = self.coverages * n if self.worth else np.array(self.hits, float)
        tail: Floats = np.where(hits < n, betainc(np.maximum(n - hits, 1e-9), hits + 1, 1 - level), 1.0)
        return tail

    def can_show(self, level: float, looked_at: int) -> Mask:
        """Which have rows enough to be found below the level, if none of them were covered."""
        return is_beyond_luck((1 - level) ** np.array(self.worth or self.counts, float), looked_at)

    def rows(self, looked_at: int | None = None, most: int | None = None) -> list[Coverage]:
        """Worst first: those that are short, then the rest, each from the lowest coverage up."""
        short, coverages = is_beyond_luck(self.p_values, looked_at or count_looked_at([self])), self.coverages
        rows = []
        for at in np.lexsort((-np.array(self.counts), coverages, ~short))[:most]:
            count, coverage, worth = self.counts[at], float(coverages[at]), (self.worth or self.counts)[at]
            figures = (*wilson_interval(coverage * worth, worth), self.sizes[at] / count, float(self.p_values[at]))
            rows.append(Coverage._make((self.names[at], count, coverage, *figures, bool(short[at]))))
        return rows


def is_beyond_luck(chances: Floats, looked_at: int) -> Mask:
    """Bonferroni's correction, which holds however the tests depend on each other."""
    # The margin lets a chance that is exactly on the limit count, however it was rounded.
    return chances <= RISK / looked_at * (1 + 1e-9)


def count_looked_at(tables: Iterable[Breakdown]) -> int:
    """Without those whose rows are too few ever to be found short, as they raise no false alarm (Tarone, 1990)."""
    least = np.concatenate([[], *(table.alpha ** np.array(table.worth or table.counts, float) for table in tables)])
    return 1 + bisect_left(
        range(1, len(least)), True, key=lambda count: bool(is_beyond_luck(least, count).sum() <= count)
    )
