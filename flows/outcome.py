"""What a flow run found, and what it could not do."""

from dataclasses import dataclass, field, replace
from itertools import product

from eacp.errors import EacpError
from eacp.experiment.cells import blank_result
from eacp.experiment.results import Cell, Findings, Result
from eacp.inference.references import DataRef
from flows.experiment import Experiment
from flows.floor import shortfalls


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
        order = {
            Cell(*pair, method, alpha): place
            for place, (pair, alpha, method) in enumerate(product(pairs, experiment.alphas, experiment.methods))
        }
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


def failed_results(
    model: str, shift: str, data: DataRef | None, methods: list[str], alphas: list[float], error: str
) -> list[Result]:
    listing = data.listing() if data else None
    cells = (Cell(model, shift, method, alpha) for alpha, method in product(alphas, methods))
    return [replace(blank_result(cell, listing), error=error) for cell in cells]
