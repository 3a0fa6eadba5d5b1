"""An experiment's least acceptable coverage."""

from eacp.errors import list_some
from eacp.results import Result
from flows.experiment import Experiment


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
