"""A cell's result, as MLflow takes it."""

from dataclasses import asdict, dataclass
from typing import Any

from mlflow.entities import Metric, Param, RunTag

from eacp.experiment.results import Result
from eacp.report.palette import style_of
from eacp.store.index import key_of
from tasks.tracking.parent import as_params

CELL_TAG, BREAKDOWN_FILE = "eacp.cell", "coverage.json"


@dataclass(frozen=True)
class Child:
    result: Result
    shared_params: dict[str, Any]
    shared_tags: dict[str, str]

    @property
    def key(self) -> str:
        return key_of(asdict(self.result.cell))

    @property
    def name(self) -> str:
        return str(self.result.cell)

    @property
    def status(self) -> str:
        return "FAILED" if self.result.error else "FINISHED"

    def first_tags(self) -> dict[str, str]:
        colour = style_of(self.result.cell.method).colour
        return self.shared_tags | {CELL_TAG: self.key, "mlflow.runName": self.name, "mlflow.runColor": colour}

    def later_tags(self) -> list[RunTag]:
        """MLflow cuts these short if need be."""
        tags = {"cache_key": self.result.cache_key, "error": self.result.error}
        return [RunTag(name, value) for name, value in tags.items() if value]

    def params(self) -> list[Param]:
        result = self.result
        described = result.description() | {"corruption": result.corruption or "none"}
        return as_params(self.shared_params | result.settings | described)

    def metrics(self, time: int) -> list[Metric]:
        """Each name's steps rise. With the run's own start as their time, those that are sent twice are stored once."""
        # The compare view starts out with the metric that was logged first.
        figures = sorted(self.result.metrics.items(), key=lambda metric: metric[0] != "coverage")
        return [Metric(name, value, time, 0) for name, value in figures] + [
            Metric(f"rolling_{name}", value, time, int(images))
            for name, values in self.result.series.items()
            if name != "images"
            for images, value in zip(self.result.series["images"], values, strict=True)
        ]
