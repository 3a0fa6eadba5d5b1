"""What a reader must know of a figure before trusting it, and the sign that says so."""

from collections.abc import Iterable
from enum import Enum

from eacp.experiment.results import Result
from eacp.report.published import Published


class Mark(Enum):
    SHORT = "!", "below the target, by more than the interval"
    LET_DOWN = "‡", "short: below the target by more than luck explains, allowing for how many were looked at"
    ESTIMATED = "~", "estimated, as there are no labels"
    SEES_LABELS = "*", "sees the test labels"
    ON_THE_FLY = "†", "corrupted on the fly: not the published ImageNet-C files"

    def __init__(self, sign: str, meaning: str) -> None:
        self.sign, self.meaning = sign, meaning

    @property
    def note(self) -> str:
        return f"{self.sign} {self.meaning}"


NONE_NOTE = "Coverage and accuracy leave out the rows of no class; set sizes count them"
AUROC_NOTE = "AUROC: how well the p-value tells those rows from the rest; 0.5 is chance"
SPREAD_NOTE = "± standard deviation over repeated random calibration halves"
DRAWS_NOTE = "± standard deviation over the draws of the labelled rows"


def budget_note(budgets: Iterable[int]) -> str:
    """Empty if no method has one."""
    if not (used := set(budgets) - {0}):
        return ""
    n = min(used) if len(used) == 1 else "n"
    return f"[{n}] uses {n} random test labels: the mean over their draws, on the other rows"


def spread_note(result: Result) -> str:
    return DRAWS_NOTE if result.cell.budget else SPREAD_NOTE


def lacks_rows(result: Result) -> bool:
    """Whether its budget would label every row, and leave none to measure on."""
    return result.metrics.get("n") == 0


def lacks_classes(result: Result) -> bool:
    """Whether every row belongs to no class, so that there is nothing to cover."""
    return 0 < result.metrics.get("n_none", 0) == result.metrics["n"]


def why_unmeasured(result: Result) -> str:
    if lacks_classes(result):
        return "all of no class"
    return "too few rows" if lacks_rows(result) else "needs labels"


def shortfall(result: Result) -> float:
    """How far the top of the coverage's interval lies below the target; negative above it."""
    return 1 - result.cell.alpha - result.metrics.get("coverage_high", result.metrics.get("coverage", 1))


def falls_short(*results: Result) -> bool:
    """On average, if there are several. The margin absorbs the rounding in 1 − α."""
    return sum(map(shortfall, results)) > 1e-9


def is_estimated(result: Result) -> bool:
    return "estimated_coverage" in result.metrics and "coverage" not in result.metrics


def published_note(result: Result, published: Published) -> str:
    """What is to be said of one of the paper's figures, after the cell that it is about."""
    cell = result.cell
    return f"{cell.method} on {cell.shift} ({cell.model}): {published.note}" if published.note else ""


def target_text(alpha: float) -> str:
    return f"{1 - alpha:.6f}".rstrip("0").ljust(4, "0")
