"""The verdict of a run, as plain data: which model and method to use, and whether they reached the target.

The page, the terminal, MLflow and Prefect all show this one, and judge nothing themselves.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import PurePath
from statistics import fmean
from typing import Literal

import numpy as np
from scipy.special import stdtrit

from eacp.experiment.results import Cell, Result
from eacp.report.grouping import by_model, distinct, grouped, having
from eacp.report.marks import Standing, lacks_rows, standing_of

RISK, USUAL_ALPHA = 0.05, 0.1


@dataclass(frozen=True)
class Gap:
    """By how much a candidate's sets are larger than the choice's, with a 95% interval."""

    size: float
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model with a method, which is what ships."""

    results: list[Result]
    """One for each shift."""
    standing: Standing
    gap: Gap | None = None
    """Only for another model than the choice's that reached the target too, on the same rows."""

    @property
    def cell(self) -> Cell:
        return self.results[0].cell

    @property
    def measured(self) -> list[Result]:
        """The lowest coverage first."""
        return sorted(having("coverage", self.results), key=lambda result: result.metrics["coverage"])

    @property
    def size(self) -> float:
        return fmean(result.metrics["mean_size"] for result in self.measured)


@dataclass(frozen=True)
class Verdict:
    """For the models that ran on the same shifts, at one α."""

    alpha: float
    results: list[Result]
    candidates: list[Candidate]
    """The best first. No method that sees all the test labels is one."""
    unlabelled: list[str]
    """The shifts that it says nothing of."""

    @property
    def choice(self) -> Candidate | None:
        return next((each for each in self.candidates if each.measured), None)

    @property
    def standing(self) -> Standing:
        return self.choice.standing if self.choice else Standing.NOT_MEASURED

    @property
    def rivals(self) -> list[Candidate]:
        """Those of other models that reached the target as the choice did, with test labels or without."""
        reached = [each for each in self.candidates if each.standing is Standing.REACHED]
        return [
            each
            for each in reached
            if each.cell.model != reached[0].cell.model and bool(each.cell.budget) == bool(reached[0].cell.budget)
        ]


def verdicts(results: list[Result]) -> list[Verdict]:
    """Those for the usual α first."""
    found = [
        _judge(of_alpha, _unlabelled(group))
        for group in _comparable(results)
        for of_alpha in grouped(group, lambda result: result.cell.alpha).values()
    ]
    return sorted(found, key=lambda verdict: verdict.alpha != USUAL_ALPHA)


def _judge(results: list[Result], unlabelled: list[str]) -> Verdict:
    usable = (result for result in results if not result.sees_labels)
    pairs = grouped(usable, lambda result: (result.cell.model, result.cell.column)).values()
    candidates = (
        Candidate(each, standing_of(*(result for result in each if result.cell.shift not in unlabelled)))
        for each in pairs
    )
    verdict = Verdict(results[0].cell.alpha, results, sorted(candidates, key=_rank), unlabelled)
    gaps = dict(_gaps(verdict))
    return replace(verdict, candidates=[replace(each, gap=gaps.get(each)) for each in verdict.candidates])


def _rank(candidate: Candidate) -> tuple[float, ...]:
    """Small sets count only where the target was reached: elsewhere they may just be missing the true class."""
    if not candidate.measured:
        return (len(Standing),)
    cell, standing = candidate.cell, candidate.standing
    if standing is Standing.REACHED:
        return 0, bool(cell.budget), candidate.size
    missed_by = max(round(1 - cell.alpha - candidate.measured[0].metrics["coverage"], 9), 0)
    return 1 if standing is Standing.TOO_FEW_ROWS else 2, -len(candidate.measured), missed_by, candidate.size


def _gaps(verdict: Verdict) -> Iterator[tuple[Candidate, Gap]]:
    """The intervals of all pairs of models that reached the target hold together, so the smallest may be picked."""
    reached = (each.cell.model for each in verdict.candidates if each.standing is Standing.REACHED)
    pairs = sum(one != other for one, other in combinations(reached, 2))
    for rival in verdict.rivals:
        if gap := gap_between(rival, verdict.candidates[0], RISK / pairs):
            yield rival, gap


def gap_between(larger: Candidate, smaller: Candidate, risk: float) -> Gap | None:
    def digests(candidate: Candidate, kind: Literal["ids", "labels"]) -> list[str]:
        return sorted(getattr(result.pairing, kind, "") for result in candidate.measured)

    one, other = (
        [result.pairing.size_errors if result.pairing else [] for result in each.measured] for each in (larger, smaller)
    )
    if not all(one + other) or any(digests(larger, kind) != digests(smaller, kind) for kind in ("ids", "labels")):
        return None
    errors, size = np.mean(one, axis=0) - np.mean(other, axis=0), larger.size - smaller.size
    margin = float(stdtrit(len(errors) - 1, 1 - risk / 2) * errors.std(ddof=1))
    return Gap(size, size - margin, size + margin)


def _unlabelled(results: list[Result]) -> list[str]:
    return [
        shift
        for shift, each in grouped(results, lambda result: result.cell.shift).items()
        if not having("coverage", each) and any(not (result.error or lacks_rows(result)) for result in each)
    ]


def _comparable(results: list[Result]) -> list[list[Result]]:
    """The results of each set of models that ran on the same shifts, by their names, files' names or rows."""
    groups: list[tuple[set[Hashable], list[Result]]] = []
    for own in by_model(results).values():
        signs = _signs_of_shifts(own)
        if found := next((group for group in groups if group[0] & signs), None):
            found[1].extend(own)
        else:
            groups.append((signs, own))
    return [group for _, group in groups]


def _signs_of_shifts(results: list[Result]) -> set[Hashable]:
    names = distinct(result.cell.shift for result in results)
    signs: set[Hashable] = {("names", *sorted(names))}
    if all(result.settings.get("weights") == "saved outputs" for result in results if not result.error):
        signs.add(("files", *sorted(PurePath(name).stem for name in names)))
        if rows := {each.cell.shift: each.pairing.ids + each.pairing.labels for each in results if each.pairing}:
            signs.add(("rows", *sorted(rows.values())))
    return signs
