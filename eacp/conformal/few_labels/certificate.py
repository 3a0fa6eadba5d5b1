"""What the rule certified keeps of a shift: a few labelled rows, and what the unlabelled ones show."""

import math
from bisect import bisect_left
from dataclasses import dataclass, replace

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.few_labels.known import Known
from eacp.conformal.few_labels.reference import Reference
from eacp.conformal.quantile import ALPHA_SLACK, conformal_rank
from eacp.conformal.strata import Groups

# Of the error that a confidence allows, the share that goes to bounding how many rows the promise is about.
COUNTING_SHARE = 0.1
MOST_RANGES = 48


@dataclass(frozen=True, eq=False)
class Survey:
    """Made without the labels, which is why any use of it keeps the guarantee."""

    balanced: Floats
    """The log of class weights that bring the predictions back to calibration's shares."""
    followed: Floats
    """The log of class weights for the opposite guess: that the shares have really changed."""
    floor: float
    """Stands in for lower log-probabilities."""
    centre: Floats
    widths: tuple[float, float]
    """The median squared distance between rows: by position, and by direction from the centre."""


@dataclass(frozen=True, eq=False)
class Certificate:
    log_probabilities: Floats
    """Of the labelled rows, in a random order."""
    labels: Ints
    survey: Survey
    confidence: float | None
    n_others: int | None
    """How many rows the promise is about. None for all that may come."""
    rows: Ints
    digest: str
    """With ``rows``, it finds the labelled rows again if the same outputs come once more."""
    none_rows: Ints
    """The labelled rows that belong to no class. They are not among ``rows``."""
    skipped: Ints
    """The rows that were drawn and got no label. Each counts as one that scores below all others."""
    skipped_log_probabilities: Floats
    reference: Reference | None
    """Only in one for later rows."""
    fewest_others: int | None = None
    """Where rows may belong to no class, a lower bound on the others that do. ``n_others`` is then an upper one."""
    groups: Groups | None = None

    def known(self) -> Known:
        rows = np.concatenate([self.rows, self.none_rows])
        labels = np.concatenate([self.labels, np.full(len(self.none_rows), NO_CLASS)])
        return Known(np.sort(rows), labels[np.argsort(rows)], self.skipped)

    def promise(self, alpha: float, stratum: str = "") -> str:
        rows = "later rows" if self.n_others is None else "the other rows"
        if self.fewest_others is not None:
            rows += " that belong to a class"
        odds = "on average over the draw" if self.confidence is None else f"with a confidence of {self.confidence:g}"
        conditions = state_conditions(len(self.labels) + len(self.none_rows), for_later=self.n_others is None)
        return f"Coverage on {rows} is at least {1 - alpha:.4g}{stratum}, {odds}, {conditions}."

    def rank(self, count: int, alpha: float) -> int:
        """How many of so many labelled rows must score no higher than a class. 0 admits every class."""
        return max(0, self._rank_among(count + len(self.skipped), alpha) - len(self.skipped))

    def _rank_among(self, count: int, alpha: float) -> int:
        usual = conformal_rank(count, alpha)
        if self.confidence is None or self.n_others == 0 or not usual:
            return usual
        from scipy.stats import binom, hypergeom

        # Coverage falls short just if fewer labelled rows than the rank lie among the lowest scores of all.
        if (others := self.n_others) is None:
            chances = binom.cdf(np.arange(usual), count, alpha)
        elif self.fewest_others is not None:
            return _rank_for_any(count, alpha, self.fewest_others, others, 1 - self.confidence)
        else:
            ranks = np.arange(1, usual + 1)
            misses = math.floor((alpha + ALPHA_SLACK) * others)
            chances = hypergeom.cdf(ranks - 1, count + others, count, misses + ranks)
        return int(np.count_nonzero(chances <= 1 - self.confidence))

    def labels_for_rank(self, rank: int, alpha: float) -> int:
        most = 1
        while self.rank(most, alpha) < rank:
            most *= 2
        return bisect_left(range(most), rank, key=lambda count: self.rank(count, alpha))

    def for_part(self, found: int) -> "Certificate":
        """For a part of the rows, of unknown size, in which so many of the labelled ones lie."""
        if self.confidence is None or not (others := self.n_others) or not found:
            return replace(self, fewest_others=1)
        from scipy.stats import hypergeom

        drawn = len(self.rows) + len(self.none_rows) + len(self.skipped)
        error = COUNTING_SHARE * (1 - self.confidence)

        def is_likely(count: int) -> bool:
            return bool(hypergeom.sf(found - 1, drawn + others, found + count, drawn) > error)

        return replace(self, fewest_others=max(1, bisect_left(range(others), True, key=is_likely)))


def state_conditions(n_labelled: int, *, for_later: bool) -> str:
    """Of every promise that rests on labels of shifted rows."""
    labelled = f"the {n_labelled:,} labelled rows were drawn at random"
    if not for_later:
        return f"whatever the shift, provided that {labelled}, as independent rows and not in groups"
    return (
        f"provided that {labelled}, the model stays the same, and those and the later ones are independent rows of the "
        "same distribution, not many from one patient or device"
    )


def _rank_for_any(count: int, alpha: float, fewest: int, most: int, error: float) -> int:
    """The highest rank that serves any number of other rows from ``fewest`` to ``most``.

    The chance of falling short rises with the rows and falls with the misses allowed. So in a range of numbers, it is
    at most that for the last one's rows and the first one's misses.
    """
    from scipy.stats import hypergeom

    allowed = np.floor((alpha + ALPHA_SLACK) * np.arange(fewest, most + 1)).astype(np.int64)
    misses = np.unique(np.rint(np.geomspace(allowed[0] + 1, allowed[-1] + 1, MOST_RANGES)).astype(np.int64)) - 1
    last = fewest + np.append(np.searchsorted(allowed, misses[1:]), len(allowed)) - 1

    def is_too_high(rank: int) -> bool:
        chances = hypergeom.cdf(rank - 1, count + last, count, misses + rank)
        return bool(chances.max() > (1 - COUNTING_SHARE) * error)

    return bisect_left(range(1, conformal_rank(count, alpha) + 1), True, key=is_too_high)
