"""What a flow run found, what it could not do, and whether it met its floor for coverage."""

from dataclasses import dataclass, field, replace
from itertools import product

from eacp.errors import EacpError, InputError, list_some
from eacp.experiment.cells import blank_result
from eacp.experiment.results import Cell, Findings, Result
from eacp.inference.fit import label_indices
from eacp.inference.references import DataRef, ModelRef
from eacp.predict.method import parse_method
from eacp.report.marks import lacks_classes, lacks_rows
from flows.experiment import Experiment


@dataclass
class Outcome:
    experiment: Experiment
    mlflow_experiment_id: str
    mlflow_run_id: str
    parts: list[Findings] = field(default_factory=list)
    logging_error: str | None = None

    @property
    def results(self) -> list[Result]:
        return self.findings.results

    @property
    def findings(self) -> Findings:
        """With the results in the order in which the experiment lists their parts."""
        experiment = self.experiment
        pairs = (pair for group in experiment.groups for pair in product(group.model_names, group.shift_names))
        request = experiment.request(experiment.methods)
        order = {cell: place for place, cell in enumerate(cell for pair in pairs for cell in request.cells(*pair))}
        joined = Findings.join(experiment.title, self.parts)
        return replace(joined, results=sorted(joined.results, key=lambda result: order.get(result.cell, len(order))))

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
        return lines + shortfalls(self.experiment, results) + ([self.logging_error] if self.logging_error else [])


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


def refuse_unknowable_floor(experiment: Experiment, shifts: list[DataRef], model: ModelRef | None) -> None:
    """Without labels, only an estimate can be held to the floor, and some rules have none."""
    if experiment.min_coverage is None:
        return
    listings = (shift.listing() for shift in shifts)
    unlabelled = [each.name for each in listings if not (label_indices(each, model) if model else each.labels)]
    held = [*map(parse_method, _held_without_labels(experiment))]
    blind = [method.name for method in held if method.rule.estimate_is_circular]
    if len(unlabelled) == len(experiment.shift_names) and all(method.sees_labels for method in held):
        blind = [method.name for method in held]
    if unlabelled and blind:
        raise InputError(
            f"--min-coverage cannot be checked: there are no labels for {list_some(unlabelled, 3)}, and no estimate of "
            f"coverage for {list_some(blind, 3)}. Add labels, or hold only methods such as splitcp to it, with "
            "--method or min_coverage_methods."
        )


def _held_without_labels(experiment: Experiment) -> list[str]:
    """The default methods, which the user did not choose, are held to the floor only where they can be."""
    methods, defaults = experiment.methods, experiment.default_methods
    if methods in (defaults, [name for name in defaults if not parse_method(name).adapts]):
        methods = [name for name in methods if not parse_method(name).rule.estimate_is_circular]
    return experiment.min_coverage_methods or methods


def shortfalls(experiment: Experiment, results: list[Result]) -> list[str]:
    """A floor that cannot be checked is not met."""
    if (floor := experiment.min_coverage) is None:
        return []
    held = experiment.min_coverage_methods or experiment.methods
    low, unknown, too_few, classless = [], [], [], []
    for result in (result for result in results if result.cell.method in held and not result.error):
        cell = f"{result.cell.column} of {result.cell.model} on {result.cell.shift}"
        cell += f" at α={result.cell.alpha:g}" * (len(experiment.alphas) > 1)
        coverage = result.metrics.get("coverage", result.metrics.get("estimated_coverage"))
        if lacks_classes(result):
            classless.append(cell)
        elif lacks_rows(result):
            too_few.append(cell)
        elif coverage is None and not result.sees_labels and result.cell.method in _held_without_labels(experiment):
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
