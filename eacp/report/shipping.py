"""Which model should ship, in words and as a table."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from eacp.errors import list_some
from eacp.experiment.results import Result, short_names, shorten
from eacp.report.choice import Candidate, Contest, comparable, contests, have_same_rows
from eacp.report.grouping import by_model, distinct, grouped
from eacp.report.marks import Mark, falls_short, target_text
from eacp.report.tables.table import Entry, Table, headings, method_entry, shift_entry
from eacp.report.uneven import Scrutiny

QUESTION = "Which model should ship?"
MOST_OPEN_ROWS, MOST_LET_DOWN = 20, 2


class Answer(NamedTuple):
    verdict: str
    grounds: str = ""


def answers(results: list[Result]) -> Iterator[Answer]:
    """None for a single model."""
    groups, scrutiny = comparable(results), Scrutiny(results)
    for contest in _contests(results):
        verdict, *grounds = _Wording(contest, scrutiny).sentences()
        yield Answer(verdict, " ".join(grounds))
    alone = [group[0].cell.model for group in groups if len(by_model(group)) == 1]
    if alone and len(groups) > 1:
        names = list_some([shorten(name, 60) for name in alone])
        yield Answer(f"It cannot be said for {names}: no other model ran on the same shifts.")


def choice_tables(results: list[Result]) -> Iterator[Table]:
    header = headings("model", "method", "target reached", "lowest coverage", "on", "at least", "mean set size")
    header += headings("over the smallest", "95% from", "to")
    for contest in _contests(results):
        standings = ("reaches", "too few rows", "falls short", "not measured")
        rows = [_row(contest, each) for standing in standings for each in contest.those(standing)]  # type: ignore[arg-type]
        remarks = [
            "yes: no shift's coverage lies below the target by more than its 95% interval, "
            f"and 'at least' is {contest.floor:g} or more",
            "too few rows: only the first of those holds, which is enough for the headline but not to ship",
            "at least: a bound on the worst shift's coverage. Those of all rows hold together, with 95% confidence",
            "The set size is the mean over the shifts. Its intervals are paired, and hold together for all pairs of "
            "models that reach the target, with each calibration held fixed",
        ]
        about = f"target {target_text(contest.alpha)}" + f", {contest.budget} labels" * bool(contest.budget)
        is_long = len(rows) > MOST_OPEN_ROWS
        if rows:
            yield Table(f"ship {about}", f"Each model with each method ({about})", header, rows, 2, remarks, is_long)


def _contests(results: list[Result]) -> Iterator[Contest]:
    return (contest for group in comparable(results) if len(by_model(group)) > 1 for contest in contests(group))


def _row(contest: Contest, candidate: Candidate) -> list[Entry]:
    standing = contest.standing(candidate)
    word = {"reaches": "yes", "falls short": "no"}.get(standing, standing)
    row = [Entry(candidate.model), method_entry(candidate.method, False), Entry(word)]
    if not candidate.results:
        return row + [Entry()] * 7
    worst = candidate.worst
    row += [
        Entry(worst.metrics["coverage"], marks=(Mark.SHORT,) * falls_short(worst)),
        shift_entry(worst.cell.shift, worst.on_the_fly),
        Entry(_floored(contest.least_coverage(candidate)) if candidate.is_whole else None),
        Entry(candidate.size if candidate.is_whole else None, ".2f"),
    ]
    if standing != "reaches" or candidate.model == (best := contest.reaching[0]).model:
        return row + [Entry()] * 3
    if interval := contest.interval(candidate, best):
        return row + [Entry(value, _spec(interval)) for value in (candidate.size - best.size, *interval)]
    return [*row, Entry(remark="not paired"), Entry(), Entry()]


class _Wording:
    def __init__(self, contest: Contest, scrutiny: Scrutiny) -> None:
        self._contest, self._scrutiny = contest, scrutiny
        self._models = short_names(list(by_model(contest.results)), 60)
        self._everywhere = "on every shift" + " with labels" * bool(contest.unlabelled)
        self._target = f"the target of {100 * (1 - contest.alpha):g}% {self._everywhere}"

    def sentences(self) -> list[str]:
        contest = self._contest
        verdict, *grounds = self._choose() if contest.reaching else self._choose_none()
        if contest.budget:
            verdict = f"With {contest.budget:,} test labels spent on each shift, {verdict[0].lower()}{verdict[1:]}"
        return [verdict, *self._let_down(), *grounds, *self._cautions()]

    def _let_down(self) -> Iterator[str]:
        """Of each model that reaches the target, with its smallest sets. The choice itself goes by the mean."""
        reaching = self._contest.reaching
        leaders = [each[0] for each in grouped(reaching, lambda candidate: candidate.model).values()]
        found = {
            each: text
            for each in leaders
            if (text := self._scrutiny.describe(each.results, self._name(each), with_model=False))
        }
        for number, text in enumerate([*found.values()][:MOST_LET_DOWN]):
            yield f"{'And' if number else 'But'} {text}"
        if rest := [*found][MOST_LET_DOWN:]:
            yield f"The like holds for {list_some([*map(self._name, rest)], 3)}."
        if found and (even := next((each for each in reaching if not self._scrutiny.shorts(each.results)), None)):
            yield f"No class or group is found short for {self._name(even)}, whose sets hold {even.size:,.2f} classes."

    def _choose(self) -> Iterator[str]:
        contest, best = self._contest, self._contest.reaching[0]
        rivals = [each for each in contest.reaching if each.model != best.model]
        if not rivals:
            yield f"Ship {self._name(best)}: no other model is shown to reach {self._target}."
            if short := [each for each in contest.those("falls short") if each.model != best.model]:
                yield f"Of those that fall short, {self._closest(short)}."
        elif unpaired := [each for each in rivals if contest.interval(each, best) is None]:
            yield f"It cannot be said: {self._why_unpaired(best, unpaired[0])}."
            yield f"Both reach {self._target}, with {self._sizes(best, unpaired[0])}."
            if rough := contest.unpaired_interval(unpaired[0], best):
                yield (
                    f"If the rows of both are random samples of the same data, the difference is {rough[0]:.2f} to "
                    f"{rough[1]:.2f} (95%, unpaired). To be sure, run both on the same rows."
                )
        else:
            intervals = {each: contest.interval(each, best) or (0, 0) for each in rivals}
            tied = [each for each in rivals if intervals[each][0] <= 0]
            rival = (tied or rivals)[0]
            if tied:
                names = [self._models[name] for name in distinct(each.model for each in (best, *tied))]
                others = list_some(names[1:]) if len(names) > 2 else names[1]
                yield f"The data cannot tell {names[0]} and {others} apart: each reaches {self._target}."
            else:
                yield f"Ship {self._name(best)}: of the models that reach {self._target}, its sets are the smallest."
            (low, high), spec = intervals[rival], _spec(intervals[rival])
            matches = " or ".join(distinct(each.pairing.match for each in best.results if each.pairing))
            yield (
                f"The sets hold {self._sizes(best, rival)}. The difference is {rival.size - best.size:{spec}} "
                f"(95% interval {low:{spec}} to {high:{spec}}, paired on the same rows by {matches})."
            )
        coverage, bound = best.worst.metrics["coverage"], _floored(contest.least_coverage(best))
        within = ": below the target, but within sampling noise" * (coverage < 1 - contest.alpha - 1e-9)
        yield (
            f"The lowest coverage of {self._name(best)} is {_where(best)}{within}. With 95% confidence it covers at "
            f"least {bound:.1%} {self._everywhere}. That is measured, and no guarantee for other data."
        )
        if smaller := [each for each in contest.those("too few rows") if each.size < best.size]:
            yield f"Smaller sets come from {self._name(smaller[0])}, but {self._doubt(smaller[0])}."

    def _choose_none(self) -> Iterator[str]:
        contest = self._contest
        if {result.cell.shift for result in contest.results} <= set(contest.unlabelled):
            yield f"Without labels it cannot be said which model reaches the target of {100 * (1 - contest.alpha):g}%."
            yield "Smaller sets may only be missing the true class more often. Label a random sample of each shift."
        elif not contest.candidates:
            yield f"It cannot be said at α = {contest.alpha:g}: a method that sees all the test labels cannot ship."
            yield "Add one such as auto."
        elif unsure := contest.those("too few rows"):
            yield f"It cannot be said yet: no model is shown to reach {self._target}."
            yield f"Of those that may, {self._name(unsure[0])} has the smallest sets, but {self._doubt(unsure[0])}."
        elif contest.those("not measured"):
            yield f"It cannot be said: no model is shown to reach {self._target}."
        else:
            yield f"No model reaches {self._target}."
            yield f"Of them all, {self._closest(contest.those('falls short'))}."

    def _cautions(self) -> Iterator[str]:
        contest = self._contest
        whole = [each for each in contest.candidates if each.is_whole]
        if missing := contest.those("not measured"):
            yield f"Not measured on every shift, and so left out: {list_some([*map(self._name, missing)], 3)}."
        if contest.unlabelled and contest.candidates:
            shifts = list_some([shorten(name, 40) for name in contest.unlabelled], 3)
            yield f"This says nothing of {shifts}, where no row is labelled with a class."
        if len({each.model for each in contest.reaching}) < 2 and not all(
            have_same_rows(whole[0], each) for each in whole
        ):
            yield "The models were not measured on the same rows."
        if seeing := distinct(each.cell.method for each in contest.results if each.sees_labels and contest.candidates):
            yield f"Left out for seeing all the test labels: {list_some(seeing)}."

    def _why_unpaired(self, one: Candidate, other: Candidate) -> str:
        both = f"{self._models[one.model]} and {self._models[other.model]}"
        if not all(result.pairing for result in one.results + other.results):
            return f"these results keep too little of their rows to pair {both}. Run again: cached outputs are kept"
        if have_same_rows(one, other):
            return f"the rows or the draws of labels are too few for an interval between {both}"
        cause = "labels" if one.digests("ids") == other.digests("ids") else "ids or counts"
        return f"{both} were not measured on the same rows, as their {cause} differ, so they are not paired"

    def _closest(self, short: list[Candidate]) -> str:
        best = max(short, key=lambda each: each.worst.metrics["coverage"])
        return f"{self._name(best)} comes closest: its lowest coverage is {_where(best)}"

    def _doubt(self, candidate: Candidate) -> str:
        bound = _floored(self._contest.least_coverage(candidate))
        return f"there are too few labelled rows to rule out a coverage as low as {bound:.1%}"

    def _sizes(self, one: Candidate, other: Candidate) -> str:
        return (
            f"{one.size:,.2f} classes on average for {self._name(one)}, and {other.size:,.2f} for {self._name(other)}"
        )

    def _name(self, candidate: Candidate) -> str:
        return f"{self._models[candidate.model]} with {shorten(candidate.method, 40)}"


def _where(candidate: Candidate) -> str:
    return f"{candidate.worst.metrics['coverage']:.1%}, on {shorten(candidate.worst.cell.shift, 40)}"


def _floored(bound: float) -> float:
    return math.floor(1000 * bound) / 1000


def _spec(interval: tuple[float, float]) -> str:
    """Enough digits to show on which side of 0 it starts."""
    return ".2f" if abs(interval[0]) >= 0.01 or not interval[0] else ".4f"
