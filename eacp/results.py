"""What an experiment finds, cell by cell."""

from dataclasses import asdict, dataclass, field
from typing import Any

METRICS = (
    "n",
    "n_skipped",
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
    "coverage_sd",
    "mean_size_sd",
    "lce",
    "lss",
    "effective_sample_size",
    "radius",
)


def shorten(name: str, most: int) -> str:
    """Keep the end, which is where paths differ, from a slash if there is one."""
    if len(name) <= most:
        return name
    end = name[1 - most :]
    return "…" + end[max(end.find("/"), 0) :]


def short_names(names: list[str], most: int) -> dict[str, str]:
    """Each name shortened, or all of them whole if two would then look alike."""
    short = {name: shorten(name, most) for name in names}
    return short if len(set(short.values())) == len(short) else {name: name for name in names}


@dataclass(frozen=True)
class Cell:
    model: str
    shift: str
    method: str
    alpha: float

    def __str__(self) -> str:
        """What differs most comes first, as MLflow's list shows only a name's start."""
        return f"{self.method} | {shorten(self.shift, 40)} | α={self.alpha:g} | {self.model}"


@dataclass(frozen=True)
class Result:
    cell: Cell
    corruption: str | None = None
    severity: int = 0
    on_the_fly: bool = False
    """Whether we made the corruption, which is then not like for like with the published ImageNet-C."""
    sees_labels: bool = False
    metrics: dict[str, float] = field(default_factory=dict)
    """Those of METRICS that could be had, and the adapter's counts."""
    breakdown: dict[str, dict[Any, float]] = field(default_factory=dict)
    series: dict[str, list[float]] = field(default_factory=dict)
    """On a stream, for each window: the images so far, and its severity, coverage and mean_size."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The values that were used, after the protocol and the defaults."""
    cache_key: str | None = None
    error: str | None = None

    def description(self) -> dict[str, Any]:
        traits = ("corruption", "severity", "on_the_fly", "sees_labels")
        return asdict(self.cell) | {name: getattr(self, name) for name in traits}

    def row(self) -> dict[str, Any]:
        return self.description() | {name: self.metrics.get(name) for name in METRICS}
