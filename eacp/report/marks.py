"""What a reader must know of a figure before trusting it, and the sign that says so."""

from collections.abc import Iterable
from enum import Enum, StrEnum

from eacp.conformal.few_labels.audit import TOLERATED_SHORTFALL
from eacp.experiment.results import Result
from eacp.report.grouping import having
from eacp.report.published import Published


class Standing(StrEnum):
    REACHED = "reached"
    TOO_FEW_ROWS = "too few rows"
    FALLS_SHORT = "falls short"
    NOT_MEASURED = "not measured"


class Mark(Enum):
    SHORT = "!", "below the target, by more than the interval"
    TOO_FEW_ROWS = "?", "too few rows to tell whether it reaches the target"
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


def floor_of(alpha: float) -> float:
    """As in an audit, but that a small α may not be missed many times over."""
    return round(1 - alpha - min(TOLERATED_SHORTFALL, alpha), 10)


def standing_of(*results: Result) -> Standing:
    """The one meaning of "reached", by the intervals that the tables show. Of several results, it is the worst's.

    A rule that is exactly right measures below the target half of the time, and a few rows hide a large miss. So the
    interval must extend to the target, and must also rule out a coverage well below it.
    """
    measured = having("coverage", results)
    tops = (each.metrics.get("coverage_high", each.metrics["coverage"]) + each.cell.alpha for each in measured)
    if any(top < 1 - 1e-9 for top in tops):  # the margin absorbs the rounding in 1 − α
        return Standing.FALLS_SHORT
    if not measured or len(measured) < len(results):
        return Standing.NOT_MEASURED
    is_shown = all(each.metrics.get("coverage_low", 0) >= floor_of(each.cell.alpha) for each in measured)
    return Standing.REACHED if is_shown else Standing.TOO_FEW_ROWS


def falls_short(*results: Result) -> bool:
    return standing_of(*results) is Standing.FALLS_SHORT


def coverage_marks(*results: Result) -> tuple[Mark, ...]:
    """A measured coverage without a mark has reached the target."""
    marks = {Standing.FALLS_SHORT: (Mark.SHORT,), Standing.TOO_FEW_ROWS: (Mark.TOO_FEW_ROWS,)}
    return marks.get(standing_of(*having("coverage", results)), ())


def is_estimated(result: Result) -> bool:
    return "estimated_coverage" in result.metrics and "coverage" not in result.metrics


def published_note(result: Result, published: Published) -> str:
    """What is to be said of one of the paper's figures, after the cell that it is about."""
    cell = result.cell
    return f"{cell.method} on {cell.shift} ({cell.model}): {published.note}" if published.note else ""


def method_text(result: Result) -> str:
    return result.cell.column + Mark.SEES_LABELS.sign * result.sees_labels


def target_text(alpha: float) -> str:
    return f"{1 - alpha:.6f}".rstrip("0").ljust(4, "0")
