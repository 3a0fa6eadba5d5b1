"""A verdict's candidates as a table, in its order."""

from collections.abc import Iterator

from eacp.experiment.results import Result
from eacp.report.grouping import by_model
from eacp.report.marks import Standing, coverage_marks, floor_of, target_text
from eacp.report.tables.table import ReportTable, TableCell, headings, method_entry, shift_entry
from eacp.report.verdict import Candidate, verdicts

MOST_OPEN_ROWS = 20


def candidate_tables(results: list[Result]) -> Iterator[ReportTable]:
    """None for a single model, of which the other tables say it all."""
    header = headings("model", "method", "verdict", "lowest coverage", "on", "mean set size")
    header += headings("over the first", "95% from", "to")
    for verdict in verdicts(results):
        if verdict.choice and len(by_model(verdict.results)) > 1:
            rows, about = [*map(_row, verdict.candidates)], f"target {target_text(verdict.alpha)}"
            remarks = [
                f"{Standing.REACHED}: on every shift, the 95% interval of the coverage is not wholly below the target, "
                f"and starts at {floor_of(verdict.alpha):g} or more",
                "The set size is the mean over the shifts. Its intervals are paired, and hold together for all pairs "
                "of models that reached the target, with each calibration held fixed",
            ]
            width = len(header) if any(each.gap for each in verdict.candidates) else -3
            yield ReportTable(
                f"ship {about}",
                f"Each model with each method, the best first ({about})",
                header[:width],
                [row[:width] for row in rows],
                keys=2,
                remarks=remarks[: 1 + (width > 0)],
                is_detail=len(rows) > MOST_OPEN_ROWS,
                is_ranked=True,
            )


def _row(candidate: Candidate) -> list[TableCell]:
    row = [
        TableCell(candidate.cell.model),
        method_entry(candidate.cell.column, False),
        TableCell(candidate.standing.value),
    ]
    if not candidate.measured:
        return row + [TableCell()] * 6
    worst, gap = candidate.measured[0], candidate.gap
    return [
        *row,
        TableCell(worst.metrics["coverage"], marks=coverage_marks(worst)),
        shift_entry(worst.cell.shift, worst.on_the_fly),
        TableCell(candidate.size, ".2f"),
        *(TableCell(value, ".2f") for value in ((gap.size, gap.low, gap.high) if gap else [None] * 3)),
    ]
