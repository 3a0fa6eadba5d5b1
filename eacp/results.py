"""What an experiment finds, cell by cell."""

from dataclasses import asdict, dataclass, field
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
        return f"{self.model} | {self.shift} | {self.method} | α={self.alpha:g}"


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
    error: str | None = None

    def row(self) -> dict[str, Any]:
        about = {"corruption": self.corruption, "severity": self.severity, "sees_labels": self.sees_labels}
        return asdict(self.cell) | about | {name: self.metrics.get(name) for name in METRICS}
