"""Whether sets hold, by the labels of a random sample of their rows.

The interval is a confidence sequence for sampling without replacement: the prior-posterior ratio of Waudby-Smith and
Ramdas (2020). It is right 95% of the time at all looks together, so one may label more and look again.

Where some rows may belong to no class, the labelled ones that do are a random sample of all that do. How many those are
is unknown, so the interval spans the intervals for every possible number, among which is the right one.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from eacp.conformal.arrays import Floats, Mask
from eacp.errors import InputError

ERROR = 0.05
# By how much coverage may fall short of the target before an audit or a monitor calls it low.
TOLERATED_SHORTFALL = 0.05
# Any prior is valid. This one spends its power on coverages from the target down to 0.3 below it.
PRIOR_SHORTFALL, PRIOR_WEIGHT, UNIFORM_SHARE = 0.15, 5.5, 0.1

Verdict = Literal["holds", "fails", "undecided"]


@dataclass(frozen=True)
class Audit:
    """What labels show of some sets.

    Attributes:
        coverage: The share of the labelled rows whose set holds the label.
        interval: A 95% interval for the coverage of all the rows, labelled or not.
        verdict: ``"holds"`` if all of the interval reaches the level, ``"fails"`` if none does, else ``"undecided"``.
        level: The least coverage that counts as holding.
        n: The number of labels, without those that mean "none of these".
        more_labels: If undecided, about how many more would decide, should they turn out like these. Else 0.
        n_none: The labelled rows that belong to no class. The coverage and its interval are of the rows that do.
        n_skipped: The rows that were drawn and got no label. The interval allows for any labels that they may have.
    """

    coverage: float
    interval: tuple[float, float]
    verdict: Verdict
    level: float
    n: int
    more_labels: int
    n_none: int = 0
    n_skipped: int = 0

    def __str__(self) -> str:
        (low, high), level = self.interval, f"{self.level:g}"
        measured = (
            f"Measured on {self.n:,} labels, coverage is {self.coverage:.2f} (95% interval {low:.2f} to {high:.2f})."
        )
        scope = f" Rows of no class do not count: {self.n_none:,} of the {self.n + self.n_none:,} labelled." * bool(
            self.n_none
        )
        if self.n_skipped:
            scope += f" The interval allows for any label on the {self.n_skipped:,} drawn rows that have none."
        wanted = f"About {self.more_labels:,} more would tell"
        wanted = "Label the skipped rows, to tell" if self.n_skipped else wanted
        return {
            "holds": f"The sets hold. {measured} That reaches {level}.",
            "fails": f"The sets fail. {measured} That is below {level}.",
            "undecided": f"Undecided. {measured} {wanted} if it reaches {level}.",
        }[self.verdict] + scope


def usual_level(alpha: float) -> float:
    return max(0.0, round(1 - alpha - TOLERATED_SHORTFALL, 10))


def audit_counts(
    hits: int,
    n: int,
    n_rows: int,
    alpha: float,
    level: float | None = None,
    n_none: int | None = None,
    n_skipped: int = 0,
) -> Audit:
    """For ``n`` of ``n_rows`` rows, drawn at random, of which ``hits`` were covered.

    Args:
        n_none: How many more were drawn, and belong to no class. None if every row is known to belong to one.
        n_skipped: How many more were drawn, and got no label.
    """
    level = usual_level(alpha) if level is None else level
    if isinstance(level, str) or not 0 <= level <= 1:
        raise InputError(f"level is {level!r}, but it is a coverage. Use a value from 0 to 1.")
    if not n and n_none:
        raise InputError("No labelled row belongs to a class, so there is no coverage to judge. Label more rows.")
    if not n:
        raise InputError("There are no labels to audit with. Label the sampled rows first.")
    drawn = n + (n_none or 0)

    def interval(hits: int) -> tuple[float, float]:
        low, high = _interval(hits, n + n_skipped, n_rows - (n_none or 0), alpha)
        return (low, high) if n_none is None else _widened(low, high, hits, n + n_skipped, n_rows - n_none, alpha)

    low, high = (interval(hits)[0], interval(hits + n_skipped)[1]) if n_skipped else interval(hits)
    verdict, total, in_scope = _verdict(low, high, level), n, max(n, round(n_rows * n / drawn))
    while (
        verdict == "undecided"
        and _verdict(*_interval(round(hits / n * total), total, in_scope, alpha), level) == verdict
    ):
        total = min(in_scope, total + max(5, total // 10))
    more = min(n_rows - drawn, max(math.ceil((total - n) * drawn / n), (n_skipped or 5) * (verdict == "undecided")))
    return Audit(hits / n, (low, high), verdict, float(level), n, more, n_none or 0, n_skipped)


def _verdict(low: float, high: float, level: float) -> Verdict:
    reach = level - 1e-12
    return "holds" if low >= reach else "fails" if high < reach else "undecided"


def _interval(hits: int, n: int, n_rows: int, alpha: float) -> tuple[float, float]:
    covered = np.arange(hits, n_rows - (n - hits) + 1, dtype=np.float64)
    kept = covered[_is_plausible(covered, n_rows, hits, n, alpha)]
    return float(kept[0] / n_rows), float(kept[-1] / n_rows)


def _widened(low: float, high: float, hits: int, n: int, most_rows: int, alpha: float) -> tuple[float, float]:
    """To span the intervals for all smaller numbers of rows."""

    def reach(end: float, step: int) -> float:
        # The likelihood falls away from hits / n, so only the next count beyond the end need be tried.
        totals = np.arange(n, most_rows, dtype=np.float64)
        while len(totals):
            covered = step * (np.floor(step * end * totals + 1e-7) + 1)
            is_possible = (covered >= hits) & (totals - covered >= n - hits)
            totals, covered = totals[is_possible], covered[is_possible]
            is_kept = _is_plausible(covered, totals, hits, n, alpha)
            totals = totals[is_kept]
            end = step * float(np.max(step * covered[is_kept] / totals, initial=step * end))
        return end

    return reach(min(low, hits / n), -1), reach(max(high, hits / n), 1)


def _is_plausible(covered: Floats, n_rows: Floats | int, hits: int, n: int, alpha: float) -> Mask:
    """Whether, with so many rows covered, this count is at least ERROR times as likely as under the prior."""
    from scipy.special import betaln

    def log_choose(total: Floats | int, some: int) -> Floats:
        ways: Floats = -np.log(total + 1.0) - betaln(total - some + 1.0, some + 1.0)
        return ways

    mean, misses = min(max(1 - alpha - PRIOR_SHORTFALL, 0.1), 0.9), n - hits
    priors = ((1 - UNIFORM_SHARE, PRIOR_WEIGHT * mean, PRIOR_WEIGHT * (1 - mean)), (UNIFORM_SHARE, 1, 1))
    parts = [math.log(share) + betaln(a + hits, b + misses) - betaln(a, b) for share, a, b in priors]
    least = math.log(ERROR) + log_choose(n, hits) + np.logaddexp(*parts) + log_choose(n_rows, n)
    is_kept: Mask = log_choose(covered, hits) + log_choose(n_rows - covered, misses) > least
    return is_kept
