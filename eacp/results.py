"""What an experiment finds, cell by cell."""

from dataclasses import asdict, dataclass, field
from pathlib import PurePath
from typing import Any

METRICS = (
    "n",
    "coverage",
    "coverage_low",
    "coverage_high",
    "mean_size",
    "median_size",
    "empty_share",
    "accuracy",
    "ece",
    "estimated_coverage",
    "entropy_quantile",
    "threshold",
)


@dataclass(frozen=True)
class Cell:
    model: str
    shift: str
    method: str
    alpha: float

    def __str__(self) -> str:
        """What differs most comes first, as MLflow's list shows only a name's start."""
        shift = "/".join(PurePath(self.shift).parts[-2:]) if self.shift.count("/") > 2 else self.shift
        return f"{self.method} | {shift} | α={self.alpha:g} | {self.model}"


@dataclass(frozen=True)
class Result:
    cell: Cell
    corruption: str | None = None
    severity: int = 0
    sees_labels: bool = False
    metrics: dict[str, float] = field(default_factory=dict)
    """Those of METRICS that could be had, and the adapter's counts."""
    breakdown: dict[str, dict[Any, float]] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    """The values that were used, after the protocol and the defaults."""
    cache_key: str | None = None
    error: str | None = None

    def row(self) -> dict[str, Any]:
        about = {"corruption": self.corruption, "severity": self.severity, "sees_labels": self.sees_labels}
        return asdict(self.cell) | about | {name: self.metrics.get(name) for name in METRICS}
