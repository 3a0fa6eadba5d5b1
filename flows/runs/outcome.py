"""What a flow run found, what it could not do, and whether it met its floor for coverage."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from eacp.conformal.arrays import Mask
from eacp.conformal.sets.breakdown import Breakdown, is_beyond_luck
from eacp.errors import EacpError, list_some, setting, spell_settings
from eacp.experiment.measures.cells import blank_result
from eacp.experiment.results import PREDICT_WITH, Cell, Findings, Result
from eacp.experiment.schema import Experiment
from eacp.inference.cached.references import DataRef
from eacp.report.grouping import distinct
from eacp.report.marks import lacks_classes, lacks_rows
from eacp.report.uneven import LONGEST_NAME, label, tidy

MANY_ROWS = 30


@dataclass
class Outcome:
    experiment: Experiment
    mlflow_experiment_id: str
    mlflow_run_id: str
    parts: list[Findings] = field(default_factory=list)
    logging_error: str | None = None
    predict_words: dict[tuple[str, str], list[str]] = field(default_factory=dict)
    """By model and shift."""

    @property
    def results(self) -> list[Result]:
        return self.findings.results

    @property
    def findings(self) -> Findings:
        """With the results in the order in which the experiment lists their parts."""
        cells = (cell for group in self.experiment.groups for cell in group.cells())
        order = {cell: place for place, cell in enumerate(cells)}
        joined = Findings.join(self.experiment.title, self.parts)
        results = sorted(joined.results, key=lambda result: order.get(result.cell, len(order)))
        return replace(joined, results=[*map(self._with_words, results)])

    def _with_words(self, result: Result) -> Result:
        words = self.predict_words.get((result.cell.model, result.cell.shift))
        return replace(result, settings=result.settings | {PREDICT_WITH: words})

    def problems(self) -> list[str]:
        """A line for each cause of failure, naming the cells that it cost."""
        methods_by_cause: dict[tuple[str, str, str], list[str]] = {}
        for result in (results := self.results):
            if result.error:
                cause = (result.cell.model, result.cell.shift, result.error)
                methods_by_cause.setdefault(cause, []).append(result.cell.method)
        lines = [
            f"{model} on {shift} ({', '.join(dict.fromkeys(methods))}): {' '.join(error.splitlines())}"
            for (model, shift, error), methods in methods_by_cause.items()
        ]
        lines += shortfalls(self.experiment, results) + class_shortfalls(self.experiment, results)
        return [*map(spell_settings, lines), *filter(None, [self.logging_error])]

    def notes(self) -> list[str]:
        """What the floor for classes had to pass over."""
        if (floor := self.experiment.min_class_coverage) is None:
            return []
        tables = [result.tables["class"] for _, result in _held(self.experiment, self.results) if result.tables]
        rare = distinct(
            tidy(table.names[at], LONGEST_NAME) for table in tables for at in np.flatnonzero(~_checkable(table, floor))
        )
        return [f"Too few rows, on some shift, to hold these classes to the floor: {list_some(rare)}."] * bool(rare)


class IncompleteRunError(EacpError):
    """Some work failed. The outcome holds all that did not."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self.outcome = outcome

    def __str__(self) -> str:
        return "\n".join(self.outcome.problems())


def failed_results(cells: list[Cell], data: DataRef | None, error: str) -> list[Result]:
    listing = data.listing() if data else None
    return [replace(blank_result(cell, listing), error=error) for cell in cells]


def shortfalls(experiment: Experiment, results: list[Result]) -> list[str]:
    """A floor that cannot be checked is not met."""
    if (floor := experiment.min_coverage) is None:
        return []
    low, unknown, too_few, classless = [], [], [], []
    for cell, result in _held(experiment, results):
        coverage = result.metrics.get("coverage", result.metrics.get("estimated_coverage"))
        if lacks_classes(result):
            classless.append(cell)
        elif lacks_rows(result):
            too_few.append(cell)
        elif coverage is None and not result.sees_labels and result.cell.method in experiment.held_without_labels:
            unknown.append(cell)
        elif coverage is not None and coverage < floor:
            low.append((coverage, f"{cell} ({'estimated ' * ('coverage' not in result.metrics)}{coverage:.3f})"))
    lines = [f"Coverage is below the floor of {floor:g}: {list_some([text for _, text in sorted(low)])}."] * bool(low)
    if classless:
        lines.append(f"The floor cannot be checked for {list_some(classless)}: no row belongs to a class.")
    if too_few:
        lines.append(f"The floor cannot be checked for {list_some(too_few)}: no rows are left. Use a smaller budget.")
    return lines + [
        f"The floor cannot be checked without labels for {list_some(unknown)}. "
        "Add labels, or name methods such as splitcp in min_coverage_methods."
    ] * bool(unknown)


def class_shortfalls(experiment: Experiment, results: list[Result]) -> list[str]:
    """A class with few rows fails only by more than luck explains, or one miss in two rows would fail every run."""
    if (floor := experiment.min_class_coverage) is None:
        return []
    low, unknown = [], []
    for cell, result in _held(experiment, results):
        if (table := result.tables.get("class")) is None:
            unknown.append(cell)
            continue
        counts, coverages = np.array(table.counts), table.coverages
        fails = np.where(_has_many_rows(table), coverages < floor, is_beyond_luck(table.chances(floor), len(table)))
        low += [
            (
                coverages[at],
                f"{label('class', table.names[at])} ({coverages[at]:.3f} of {counts[at]:,} rows) with {cell}",
            )
            for at in np.flatnonzero(fails)
        ]
        if not fails.any() and 2 * counts[_checkable(table, floor)].sum() < counts.sum():
            unknown.append(cell)
    named = list_some([text for _, text in sorted(low)], 3)
    return [f"Coverage is below the floor of {floor:g} for classes: {named}."] * bool(low) + [
        f"The floor for classes cannot be checked for {list_some(unknown, 3)}: too few rows are labelled with each "
        f"class. Label more, or use {setting('min_coverage')} alone."
    ] * bool(unknown)


def _has_many_rows(table: Breakdown) -> Mask:
    return np.array(table.counts) >= MANY_ROWS


def _checkable(table: Breakdown, floor: float) -> Mask:
    return _has_many_rows(table) | table.can_show(floor, len(table))


def _held(experiment: Experiment, results: list[Result]) -> Iterator[tuple[str, Result]]:
    """The results that the floors apply to, each after its name."""
    for result in results:
        if (cell := result.cell).method in (experiment.min_coverage_methods or experiment.methods) and not result.error:
            level = f" at α={cell.alpha:g}" * (len(experiment.alphas) > 1)
            yield f"{cell.column} of {cell.model} on {cell.shift}{level}", result
