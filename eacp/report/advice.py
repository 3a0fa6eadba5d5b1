"""The answer that a report opens with: what to use, where even that falls short, and what to do next."""

from collections.abc import Iterator
from typing import NamedTuple

from eacp.errors import list_some
from eacp.experiment.budgets import USUAL_BUDGET
from eacp.experiment.results import Result, shorten
from eacp.inference.references import NO_MODEL
from eacp.report.choice import Candidate, Contest, comparable
from eacp.report.grouping import by_model, grouped, having, is_stream
from eacp.report.headline import judged_results
from eacp.report.marks import falls_short
from eacp.report.uneven import Scrutiny

MOST_GROUPS, MOST_NAMED = 3, 3
TO_CERTIFY = (
    f"Label {USUAL_BUDGET} random rows with 'eacp audit'. They measure the coverage, and with them certified "
    "guarantees the target, on average over their draw."
)


class Advice(NamedTuple):
    choice: str
    weakness: str
    next_step: str


def advise(results: list[Result]) -> Iterator[Advice]:
    """One for each set of models that ran on the same shifts. None if nothing usable was measured."""
    groups = comparable(results) or list(by_model(filter(is_stream, results)).values())
    scrutiny = Scrutiny(results)
    for group in groups[:MOST_GROUPS]:
        judged = [each for each in judged_results(group) if not each.sees_labels]
        if having("coverage", judged):
            yield _Adviser(group, judged, scrutiny).advice()
        elif any(not each.sees_labels for each in having("mean_size", group)):
            yield Advice(
                "Without labels, no method or model can be shown to be best. The method that we recommend is auto.",
                "That cannot be measured here. Any coverage below is an estimate, from the model's own doubt.",
                TO_CERTIFY,
            )


class _Adviser:
    def __init__(self, group: list[Result], judged: list[Result], scrutiny: Scrutiny) -> None:
        self._scrutiny, first = scrutiny, judged[0].cell
        self._unmeasured = sorted({each.cell.shift for each in group} - {each.cell.shift for each in judged})
        self._results = [each for each in group if each.cell.alpha == first.alpha]
        self._contest = Contest([each for each in self._results if each.cell.budget == first.budget], self._unmeasured)
        self._target = f"the target of {100 * (1 - first.alpha):g}%"
        # As the section on shipping chooses, so that the two agree.
        measured = [each for each in self._contest.candidates if each.results]
        nearest = max(measured, key=lambda each: (len(each.results), each.worst.metrics["coverage"]))
        self._best = [*self._contest.reaching, *self._contest.those("too few rows"), nearest][0]
        self._short = sorted(filter(falls_short, self._best.results), key=lambda each: each.metrics["coverage"])

    def advice(self) -> Advice:
        return Advice(" ".join(self._choice()), " ".join(self._weakness()), " ".join(self._next_step()))

    def _choice(self) -> Iterator[str]:
        best, count = self._best, len(self._best.results)
        size = f"{best.size:,.1f} classes in a set on average"
        if not self._short:
            where = "" if count == 1 else f" on {'both' if count == 2 else f'all {count:,}'} shifts"
            yield f"Use {_name(best)}. It reached {self._target}{where}, with {size}."
            if self._contest.standing(best) == "reaches" and len(self._contest.reaching) > 1:
                yield "Of all that are shown to reach it, its sets were the smallest."
            return
        kind = "" if self._contest.budget else " without test labels"
        yield f"Use {_name(best)}, with care: no method{kind} reached {self._target}{' on every shift' * (count > 1)}."
        yield f"It came nearest, with {size}."

    def _weakness(self) -> Iterator[str]:
        best, contest = self._best, self._contest
        if self._short:
            places = [f"{shorten(each.cell.shift, 40)} ({each.metrics['coverage']:.1%})" for each in self._short]
            yield f"It covered too little on {list_some(places, MOST_NAMED)}."
        elif contest.standing(best) == "too few rows":
            yield f"There are too few labelled rows to rule out a coverage of {contest.least_coverage(best):.0%}."
        # A stream's mean can reach the target by covering too much in one stretch and too little in another.
        dipping = [each for each in having("lce", best.results) if each.metrics["lce"] > 0]
        if deepest := max(dipping, key=lambda each: each.metrics["lce"], default=None):
            lowest = 1 - deepest.cell.alpha - deepest.metrics["lce"]
            yield f"In its worst window, on {shorten(deepest.cell.shift, 40)}, it covered {lowest:.1%}."
        if uneven := self._scrutiny.describe(best.results, shorten(best.method, 40), with_model=False):
            yield uneven
        elif not (self._short or dipping) and contest.standing(best) == "reaches":
            yield f"Nowhere that was measured: its lowest coverage was {best.worst.metrics['coverage']:.1%}."
        if not best.is_whole:
            yield "It could not be measured on every shift."
        if self._unmeasured:
            names = list_some([shorten(name, 40) for name in self._unmeasured], MOST_NAMED)
            yield f"No coverage was measured on {names}."
        yield "These are measurements, and no guarantee for other data."

    def _next_step(self) -> Iterator[str]:
        if self._contest.budget:
            yield f"Draw {self._contest.budget:,} rows of new data with 'eacp audit', label them, and certify its sets."
        elif self._short:
            yield TO_CERTIFY
            yield from self._as_certified()
        else:
            yield "Make sets with 'eacp predict', and watch new data with 'eacp monitor'."
            yield f"Now and then, check them on {USUAL_BUDGET} labels with 'eacp audit'."

    def _as_certified(self) -> Iterator[str]:
        worst = self._short[0].cell
        there = (each for each in self._results if (each.cell.model, each.cell.shift) == (worst.model, worst.shift))
        budgets = grouped(having("coverage", there), lambda each: each.cell.budget)
        if budget := min(budgets.keys() - {0}, key=lambda each: abs(each - USUAL_BUDGET), default=0):
            cell, metrics = budgets[budget][0].cell, budgets[budget][0].metrics
            yield (
                f"On {shorten(cell.shift, 40)}, {cell.method} with {budget:,} labels covered "
                f"{metrics['coverage']:.1%}, with {metrics['mean_size']:,.1f} classes in a set."
            )


def _name(candidate: Candidate) -> str:
    cell = candidate.results[0].cell
    labels = f" with {cell.budget:,} test labels" * bool(cell.budget)
    return shorten(cell.method, 40) + labels + _for_model(candidate.results[0])


def _for_model(result: Result) -> str:
    return "" if result.cell.model == NO_MODEL else f" on the model {shorten(result.cell.model, 60)}"
