"""Which models can be compared, which of them reach the target, and by how much their sets differ."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from pathlib import PurePath
from statistics import NormalDist, fmean
from typing import Literal

import numpy as np
from scipy.special import betaincinv, stdtrit

from eacp.conformal.audit import TOLERATED_SHORTFALL
from eacp.experiment.results import Result
from eacp.report.grouping import by_model, distinct, grouped, having, is_stream
from eacp.report.marks import falls_short, lacks_rows

RISK = 0.05
Standing = Literal["reaches", "too few rows", "falls short", "not measured"]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model with a method, which is what ships."""

    model: str
    method: str
    results: list[Result]
    """One for each shift on which its coverage was measured."""
    is_whole: bool

    @property
    def size(self) -> float:
        return fmean(result.metrics["mean_size"] for result in self.results)

    @property
    def worst(self) -> Result:
        return min(self.results, key=lambda result: result.metrics["coverage"])

    @property
    def errors(self) -> list[list[float]]:
        return [result.pairing.size_errors if result.pairing else [] for result in self.results]

    def digests(self, kind: Literal["ids", "labels"]) -> list[str]:
        return sorted(getattr(result.pairing, kind, "") for result in self.results)


@dataclass(frozen=True)
class Contest:
    """Models on the same shifts, at one α, whose methods spend the same number of test labels."""

    results: list[Result]
    unlabelled: list[str]
    """The shifts that are left out."""

    @property
    def alpha(self) -> float:
        return self.results[0].cell.alpha

    @property
    def budget(self) -> int:
        return self.results[0].cell.budget

    @property
    def floor(self) -> float:
        """As in an audit, but that a small α may not be missed many times over."""
        return 1 - self.alpha - min(TOLERATED_SHORTFALL, self.alpha)

    @cached_property
    def candidates(self) -> list[Candidate]:
        judged = [each for each in self.results if not each.sees_labels and each.cell.shift not in self.unlabelled]
        groups = grouped(judged, lambda result: (result.cell.model, result.cell.column))
        most = max(map(len, groups.values()), default=0)
        return [
            Candidate(*names, measured := having("coverage", each), len(measured) == most)
            for names, each in groups.items()
        ]

    def least_coverage(self, candidate: Candidate) -> float:
        """A lower bound for its worst shift, which holds whichever candidate is picked."""
        return min(_lower_bound(result, RISK / len(self.candidates)) for result in candidate.results)

    def standing(self, candidate: Candidate) -> Standing:
        if any(map(falls_short, candidate.results)):
            return "falls short"
        if not candidate.is_whole:
            return "not measured"
        return "reaches" if self.least_coverage(candidate) >= self.floor else "too few rows"

    def those(self, standing: Standing) -> list[Candidate]:
        """The smallest sets first."""
        found = [each for each in self.candidates if self.standing(each) == standing]
        return sorted(found, key=lambda each: each.size if each.results else math.inf)

    @cached_property
    def reaching(self) -> list[Candidate]:
        return self.those("reaches")

    def interval(self, larger: Candidate, smaller: Candidate) -> tuple[float, float] | None:
        """For the difference of their mean sizes. Those of all pairs of models that reach the target hold together."""
        if not (have_same_rows(larger, smaller) and all(larger.errors + smaller.errors)):
            return None
        errors = np.mean(larger.errors, axis=0) - np.mean(smaller.errors, axis=0)
        return self._around(larger, smaller, errors.std(ddof=1))

    def unpaired_interval(self, larger: Candidate, smaller: Candidate) -> tuple[float, float] | None:
        """Adding the deviations allows for any overlap between the rows."""
        if not all(larger.errors + smaller.errors):
            return None
        deviations = (np.std(each.errors, axis=1, ddof=1).mean() for each in (larger, smaller))
        return self._around(larger, smaller, sum(deviations))

    def _around(self, larger: Candidate, smaller: Candidate, deviation: float) -> tuple[float, float]:
        pairs = sum(one.model != other.model for one, other in combinations(self.reaching, 2))
        margin = float(stdtrit(len(larger.errors[0]) - 1, 1 - RISK / 2 / max(pairs, 1)) * deviation)
        return larger.size - smaller.size - margin, larger.size - smaller.size + margin


def have_same_rows(one: Candidate, other: Candidate) -> bool:
    return one.digests("ids") == other.digests("ids") and one.digests("labels") == other.digests("labels")


def comparable(results: list[Result]) -> list[list[Result]]:
    """The results of each set of models that ran on the same shifts, by their names, files' names or rows."""
    groups: list[tuple[set[Hashable], list[Result]]] = []
    for own in by_model(result for result in results if not is_stream(result)).values():
        signs = _signs_of_shifts(own)
        if found := next((group for group in groups if group[0] & signs), None):
            found[1].extend(own)
        else:
            groups.append((signs, own))
    return [group for _, group in groups]


def contests(results: list[Result]) -> Iterator[Contest]:
    """For comparable results. Yardsticks alone make no contest, if there is another."""
    by_shift = grouped(results, lambda result: result.cell.shift)
    unlabelled = [
        shift
        for shift, each in by_shift.items()
        if not having("coverage", each) and any(not (result.error or lacks_rows(result)) for result in each)
    ]
    for of_alpha in grouped(results, lambda result: result.cell.alpha).values():
        for _, each in sorted(grouped(of_alpha, lambda result: result.cell.budget).items()):
            if not all(result.sees_labels for result in each) or len(each) == len(of_alpha):
                yield Contest(each, unlabelled)


def _signs_of_shifts(results: list[Result]) -> set[Hashable]:
    names = distinct(result.cell.shift for result in results)
    signs: set[Hashable] = {("names", *sorted(names))}
    if all(result.settings.get("weights") == "saved outputs" for result in results if not result.error):
        signs.add(("files", *sorted(PurePath(name).stem for name in names)))
        if rows := {each.cell.shift: each.pairing.ids + each.pairing.labels for each in results if each.pairing}:
            signs.add(("rows", *sorted(rows.values())))
    return signs


def _lower_bound(result: Result, risk: float) -> float:
    """Clopper and Pearson's, less the luck of the draws of labels."""
    metrics = result.metrics
    coverage, n = metrics["coverage"], metrics.get("n", 0) - metrics.get("n_none", 0)
    if not (hits := coverage * n):
        return 0
    low = float(betaincinv(hits, n - hits + 1, risk))
    luck = metrics["coverage_sd"] / math.sqrt(metrics["draws"]) if "draws" in metrics else 0
    return coverage - math.hypot(coverage - low, NormalDist().inv_cdf(1 - risk) * luck)
