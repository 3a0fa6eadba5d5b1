"""A verdict in words, which are the same wherever it is shown."""

from collections.abc import Iterator
from typing import NamedTuple

from eacp.errors import list_some, printable
from eacp.experiment.results import Result, short_names, shorten
from eacp.inference.cached.references import NO_MODEL
from eacp.report.grouping import by_model, distinct, having
from eacp.report.marks import Standing, falls_short, lacks_classes, lacks_rows
from eacp.report.next_step import NextStep, next_step
from eacp.report.tables.table import markdown_text
from eacp.report.uneven import Scrutiny
from eacp.report.verdict import Candidate, Verdict, verdicts

MOST_NAMED = 3


class Answer(NamedTuple):
    headline: str
    grounds: str
    weakness: str
    next_step: NextStep | None
    is_detail: bool
    """Whether it is for another α than the first answer's."""


def answers(results: list[Result]) -> list[Answer]:
    found, scrutiny = verdicts(results), Scrutiny(results)
    wordings = (_Wording(verdict, scrutiny) for verdict in found)
    return [each.answer(is_detail=each.verdict.alpha != found[0].alpha) for each in wordings]


def answers_as_markdown(results: list[Result]) -> str:
    parts = []
    for answer in answers(results):
        parts.append(f"**{markdown_text(answer.headline)}**")
        if not answer.is_detail:
            parts += map(markdown_text, filter(None, [answer.grounds, answer.weakness]))
            if step := answer.next_step:
                lines = "\n".join(step.commands).splitlines()
                parts += [markdown_text(step.text), "\n".join(f"    {line}" for line in lines)]
    return "".join(f"{part}\n\n" for part in parts)


class _Wording:
    def __init__(self, verdict: Verdict, scrutiny: Scrutiny) -> None:
        self.verdict, self._scrutiny = verdict, scrutiny
        self._models = short_names(list(by_model(scrutiny.results)), 60)
        own = [self._models[name] for name in by_model(verdict.results)]
        # The run's other models, which had other shifts, have answers of their own.
        self._scope = f" for {list_some(own, MOST_NAMED)}" * (len(own) < len(self._models))
        self._goal = f"the target of {100 * (1 - verdict.alpha):g}%"

    def answer(self, *, is_detail: bool) -> Answer:
        choice = self.verdict.choice
        headline, *grounds = self._of_choice(choice) if choice else self._of_nothing()
        weakness = self._weakness(choice) if choice else ()
        texts = (printable(" ".join(each)) for each in ([headline], [*grounds, *self._left_out()], weakness))
        return Answer._make([*texts, next_step(self.verdict), is_detail])

    def _of_nothing(self) -> Iterator[str]:
        results, cannot = self.verdict.results, f"Nothing can be said of {self._goal}{self._scope}"
        if all(result.error for result in results):
            yield f"{cannot}: every result failed."
        elif not self.verdict.candidates:
            yield f"{cannot}: a method that sees all the test labels cannot be used."
            yield "Add one such as auto."
        elif any(map(lacks_classes, results)):
            yield f"{cannot}: no row belongs to a class."
        elif any(map(lacks_rows, results)):
            yield f"{cannot}: the budget of labels leaves no rows to measure on."
        elif self.verdict.unlabelled:
            yield f"{cannot}: there are no labels."
            yield "Any coverage shown is an estimate, from the model's own doubt, which a shift can mislead."
        else:
            yield f"{cannot}: the methods that could be used failed."

    def _of_choice(self, choice: Candidate) -> Iterator[str]:
        name, count, worst = self._name(choice), len(choice.measured), choice.measured[0]
        goal = (
            self._goal + " on every shift" * (len(choice.results) > 1) + " with labels" * bool(self.verdict.unlabelled)
        )
        figures = (
            f"Its {'lowest ' * (count > 1)}coverage was {_at(worst)}, with {choice.size:,.2f} classes in a set on "
            "average."
        )
        bound = min(each.metrics.get("coverage_low", 0) for each in choice.measured)
        if choice.standing is Standing.REACHED:
            yield f"Use {name}: it reached {goal}."
            yield figures
            if worst.metrics["coverage"] < 1 - self.verdict.alpha - 1e-9:
                yield "That is below the target, but within sampling noise."
            yield f"The 95% interval goes no lower than {bound:.1%}."
            yield from self._against_others(choice)
            return
        if choice.standing is Standing.TOO_FEW_ROWS:
            yield f"Too few rows to tell: no method is shown to reach {goal}{self._scope}."
            yield f"The most promising is {name}."
            yield figures
            yield f"The 95% interval goes as low as {bound:.1%}."
        else:
            yield f"No method is shown to reach {goal}{self._scope}."
            yield f"The nearest is {name}{', which falls short' * (choice.standing is Standing.FALLS_SHORT)}."
            yield figures

    def _against_others(self, choice: Candidate) -> Iterator[str]:
        verdict = self.verdict
        reached = [each for each in verdict.candidates if each.standing is Standing.REACHED]
        alike = [each for each in reached if bool(each.cell.budget) == bool(choice.cell.budget)]
        if len(verdict.candidates) > 1:
            kind = " without test labels" * (len(alike) < len(reached))
            others = f"reached the target{kind}"
            yield f"Of all that {others}, its sets were the smallest." if alike[1:] else f"No other choice {others}."
        if verdict.rivals:
            # The first that is not shown to be worse.
            rival = min(verdict.rivals, key=lambda each: bool(each.gap and each.gap.low > 0))
            yield f"Of another model, {self._name(rival)} reached it too, with {rival.size:,.2f} classes."
            if gap := rival.gap:
                spec = ".2f" if abs(gap.low) >= 0.01 or not gap.low else ".4f"
                verb = "Those sets are larger" if gap.low > 0 else "The data cannot tell the two apart"
                yield f"{verb} (95% interval of the difference: {gap.low:{spec}} to {gap.high:{spec}}, paired)."
            else:
                yield "The difference may be luck, as their rows could not be paired."
        if cheaper := [each for each in reached if each not in alike and each.size < choice.size]:
            yield f"So did {self._name(cheaper[0])}, with {cheaper[0].size:,.2f} classes."
        undecided = (each for each in verdict.candidates if each.standing is Standing.TOO_FEW_ROWS)
        if smaller := next((each for each in undecided if each.size < choice.size), None):
            yield f"The sets of {self._name(smaller)} are smaller, but there are too few rows to tell if they reach it."

    def _left_out(self) -> Iterator[str]:
        verdict = self.verdict
        missing = [self._name(each) for each in verdict.candidates if each.standing is Standing.NOT_MEASURED]
        if verdict.choice and missing:
            yield f"Not measured on every shift: {list_some(missing, MOST_NAMED)}."
        if verdict.choice and verdict.unlabelled:
            shifts = list_some([shorten(name, 40) for name in verdict.unlabelled], MOST_NAMED)
            yield f"This says nothing of {shifts}, where no row is labelled with a class."
        shared = [result for result in verdict.results if result.metrics.get("n_overlap")]
        if counts := distinct(f"{each.metrics['n_overlap']:,.0f} in {shorten(each.cell.shift, 40)}" for each in shared):
            yield f"Some test rows are calibration rows, or copies of them: {list_some(counts, MOST_NAMED)}."
            is_kept = shared[0].settings.get("protocol") == "authors"
            yield "The authors' protocol keeps them, which flatters the figures." if is_kept else "They were left out."

    def _weakness(self, choice: Candidate) -> Iterator[str]:
        if short := [_at(result) for result in choice.measured if falls_short(result)]:
            yield f"It covered too little: {list_some(short, MOST_NAMED)}."
        # A stream's mean can reach the target by covering too much in one stretch and too little in another.
        deepest = max(having("lce", choice.measured), key=lambda result: result.metrics["lce"], default=None)
        if deepest and deepest.metrics["lce"] > 0:
            lowest = 1 - deepest.cell.alpha - deepest.metrics["lce"]
            yield f"In its worst window, on {shorten(deepest.cell.shift, 40)}, it covered {lowest:.1%}."
        if uneven := self._scrutiny.describe(choice.measured, "It", with_model=False):
            yield uneven
        yield "All this is measured on these rows, and no guarantee for other data."

    def _name(self, candidate: Candidate) -> str:
        cell = candidate.cell
        labels = f" with {cell.budget:,} test labels" * bool(cell.budget)
        return shorten(cell.method, 40) + labels + f" on {self._models[cell.model]}" * (cell.model != NO_MODEL)


def _at(result: Result) -> str:
    return f"{result.metrics['coverage']:.1%} on {shorten(result.cell.shift, 40)}"
