"""An experiment's least acceptable coverage."""

from eacp.errors import InputError, list_some
from eacp.experiment.results import Result
from eacp.inference.fit import label_indices
from eacp.inference.references import DataRef, ModelRef
from eacp.predict.method import parse_method
from flows.experiment import Experiment


def refuse_unknowable_floor(experiment: Experiment, shifts: list[DataRef], model: ModelRef | None) -> None:
    """Without labels, only an estimate can be held to the floor, and some rules have none."""
    if experiment.min_coverage is None:
        return
    listings = (shift.listing() for shift in shifts)
    unlabelled = [each.name for each in listings if not (label_indices(each, model) if model else each.labels)]
    held = [*map(parse_method, experiment.min_coverage_methods or experiment.methods)]
    blind = [method.name for method in held if method.rule.estimate_is_circular]
    if len(unlabelled) == len(experiment.shift_names) and all(method.sees_labels for method in held):
        blind = [method.name for method in held]
    if unlabelled and blind:
        raise InputError(
            f"--min-coverage cannot be checked: there are no labels for {list_some(unlabelled, 3)}, and no estimate of "
            f"coverage for {list_some(blind, 3)}. Add labels, or hold only methods such as splitcp to it, with "
            "--method or min_coverage_methods."
        )


def shortfalls(experiment: Experiment, results: list[Result]) -> list[str]:
    """A floor that cannot be checked is not met."""
    if (floor := experiment.min_coverage) is None:
        return []
    held = experiment.min_coverage_methods or experiment.methods
    low, unknown = [], []
    for result in (result for result in results if result.cell.method in held and not result.error):
        cell = f"{result.cell.method} of {result.cell.model} on {result.cell.shift}"
        cell += f" at α={result.cell.alpha:g}" * (len(experiment.alphas) > 1)
        coverage = result.metrics.get("coverage", result.metrics.get("estimated_coverage"))
        if coverage is None and not result.sees_labels:
            unknown.append(cell)
        elif coverage is not None and coverage < floor:
            low.append((coverage, f"{cell} ({'estimated ' * ('coverage' not in result.metrics)}{coverage:.3f})"))
    lines = [f"Coverage is below the floor of {floor:g}: {list_some([text for _, text in sorted(low)])}."] * bool(low)
    return lines + [
        f"The floor cannot be checked without labels for {list_some(unknown)}. "
        "Add labels, or name methods such as splitcp in min_coverage_methods."
    ] * bool(unknown)
