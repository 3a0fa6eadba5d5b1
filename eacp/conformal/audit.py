"""Whether sets hold, by the labels of a random sample of their rows.

The interval is a confidence sequence for sampling without replacement: the prior-posterior ratio of Waudby-Smith and
Ramdas (2020). It is right 95% of the time at all looks together, so one may label more and look again.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from eacp.conformal.arrays import Floats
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
        n: The number of labels.
        more_labels: If undecided, about how many more would decide, should they turn out like these. Else 0.
    """

    coverage: float
    interval: tuple[float, float]
    verdict: Verdict
    level: float
    n: int
    more_labels: int

    def __str__(self) -> str:
        (low, high), level = self.interval, f"{self.level:g}"
        measured = (
            f"Measured on {self.n:,} labels, coverage is {self.coverage:.2f} (95% interval {low:.2f} to {high:.2f})."
        )
        return {
            "holds": f"The sets hold. {measured} That reaches {level}.",
            "fails": f"The sets fail. {measured} That is below {level}.",
            "undecided": f"Undecided. {measured} About {self.more_labels:,} more would tell if it reaches {level}.",
        }[self.verdict]


def usual_level(alpha: float) -> float:
    return max(0.0, round(1 - alpha - TOLERATED_SHORTFALL, 10))


def audit_counts(hits: int, n: int, n_rows: int, alpha: float, level: float | None = None) -> Audit:
    """For ``n`` of ``n_rows`` rows, drawn at random, of which ``hits`` were covered."""
    level = usual_level(alpha) if level is None else level
    if isinstance(level, str) or not 0 <= level <= 1:
        raise InputError(f"level is {level!r}, but it is a coverage. Use a value from 0 to 1.")
    if not n:
        raise InputError("There are no labels to audit with. Label the sampled rows first.")
    low, high = _interval(hits, n, n_rows, alpha)
    verdict, total = _verdict(low, high, level), n
    while (
        verdict == "undecided" and _verdict(*_interval(round(hits / n * total), total, n_rows, alpha), level) == verdict
    ):
        total = min(n_rows, total + max(5, total // 10))
    return Audit(hits / n, (low, high), verdict, float(level), n, total - n)


def _verdict(low: float, high: float, level: float) -> Verdict:
    reach = level - 1e-12
    return "holds" if low >= reach else "fails" if high < reach else "undecided"


def _interval(hits: int, n: int, n_rows: int, alpha: float) -> tuple[float, float]:
    """The shares of covered rows under which this count is at least ERROR times as likely as under the prior."""
    from scipy.special import betaln

    def log_choose(total: Floats | int, some: int) -> Floats:
        ways: Floats = -np.log(total + 1.0) - betaln(total - some + 1.0, some + 1.0)
        return ways

    mean, misses = min(max(1 - alpha - PRIOR_SHORTFALL, 0.1), 0.9), n - hits
    priors = ((1 - UNIFORM_SHARE, PRIOR_WEIGHT * mean, PRIOR_WEIGHT * (1 - mean)), (UNIFORM_SHARE, 1, 1))
    parts = [math.log(share) + betaln(a + hits, b + misses) - betaln(a, b) for share, a, b in priors]
    least = math.log(ERROR) + log_choose(n, hits) + np.logaddexp(*parts) + log_choose(n_rows, n)

    covered = np.arange(hits, n_rows - misses + 1, dtype=np.float64)
    kept = covered[log_choose(covered, hits) + log_choose(n_rows - covered, misses) > least]
    return float(kept[0] / n_rows), float(kept[-1] / n_rows)
