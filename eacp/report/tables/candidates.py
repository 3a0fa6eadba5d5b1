"""A verdict's candidates as a table, in its order."""

from collections.abc import Iterator

from eacp.experiment.results import Result
from eacp.report.grouping import by_model
from eacp.report.marks import Standing, coverage_marks, floor_of, target_text
from eacp.report.tables.table import Line, ReportTable, TableCell, method_entry, shift_entry, table_of
from eacp.report.verdict import Candidate, verdicts

PAIRED_NOTE = (
    "The set size is the mean over the shifts. Its intervals are paired, and hold together for all pairs of models "
    "that reached the target, with each calibration held fixed"
)


def candidate_tables(results: list[Result]) -> Iterator[ReportTable]:
    """None for a single model, of which the other tables say it all."""
    for verdict in verdicts(results):
        if verdict.choice and len(by_model(verdict.results)) > 1:
            lines, about = [*map(_line, verdict.candidates)], f"target {target_text(verdict.alpha)}"
            remarks = [
                f"{Standing.REACHED}: on every shift, the 95% interval of the coverage is not wholly below the target, "
                f"and starts at {floor_of(verdict.alpha):g} or more",
                *[PAIRED_NOTE] * any(each.gap for each in verdict.candidates),
            ]
            title = f"Each model with each method, the best first ({about})"
            yield from table_of(f"ship {about}", title, lines, keys=2, remarks=remarks, most_open=20, is_ranked=True)


def _line(candidate: Candidate) -> Line:
    cell, line = candidate.cell, {}
    if candidate.measured:
        worst = candidate.measured[0]
        line["lowest coverage"] = TableCell(worst.metrics["coverage"], marks=coverage_marks(worst))
        line["on"] = shift_entry(worst.cell.shift, worst.on_the_fly)
        line["mean set size"] = TableCell(candidate.size, ".2f")
    if gap := candidate.gap:
        figures = {"over the first": gap.size, "95% from": gap.low, "to": gap.high}
        line |= {name: TableCell(value, ".2f") for name, value in figures.items()}
    return {
        "model": cell.model,
        "method": method_entry(cell.column, False),
        "verdict": candidate.standing.value,
        **line,
    }
