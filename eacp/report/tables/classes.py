"""Coverage for each class and group: every result's worst, and then the worst results in full."""

from collections.abc import Iterator

from eacp.conformal.sets.breakdown import RISK, Coverage
from eacp.experiment.results import KINDS, Result, shorten
from eacp.report.grouping import applying
from eacp.report.marks import Mark, budget_note, coverage_marks, falls_short, method_text, target_text
from eacp.report.tables.table import Line, ReportTable, TableCell, method_entry, shift_entry, table_of
from eacp.report.uneven import Scrutiny, tidy

# These bound the page, however many results and classes there are.
MOST_TABLES, MOST_ROWS_ON_THE_PAGE, LONGEST_NAME = 24, 30, 200


def class_tables(results: list[Result]) -> Iterator[ReportTable]:
    scrutiny = Scrutiny(results)
    for kind in KINDS:
        found = [(each, each.tables[kind].rows(scrutiny.looked_at, 1)[0]) for each in results if kind in each.tables]
        found.sort(key=lambda pair: _rank(*pair))
        yield from _overview(found, kind, scrutiny)
        for place, (result, _) in enumerate(found[:MOST_TABLES]):
            yield from _in_full(result, kind, scrutiny, most_open=0 if place else MOST_ROWS_ON_THE_PAGE)


def _rank(result: Result, worst: Coverage) -> tuple[float, ...]:
    return not worst.is_short, result.sees_labels, falls_short(result), worst.coverage, -worst.n


def _overview(found: list[tuple[Result, Coverage]], kind: str, scrutiny: Scrutiny) -> Iterator[ReportTable]:
    names = [{"target": target_text(result.cell.alpha), "model": result.cell.model} for result, _ in found]
    varying = [key for key in ("target", "model") if len({each[key] for each in names}) > 1]
    lines: list[Line] = [
        {
            **{key: own[key] for key in varying},
            "shift": shift_entry(result.cell.shift, result.on_the_fly),
            "method": method_entry(result.cell.column, result.sees_labels),
            f"worst {kind}": tidy(worst.name, LONGEST_NAME),
            "its rows": TableCell(worst.n, ",d"),
            "its coverage": TableCell(worst.coverage, marks=(Mark.LET_DOWN,) * worst.is_short),
            "overall": TableCell(result.metrics["coverage"], marks=coverage_marks(result)),
            "mean gap": TableCell(result.tables[kind].gap),
            KINDS[kind]: TableCell(len(result.tables[kind]), ",d"),
            "short": TableCell(scrutiny.count_short(result, kind), ",d"),
            "too few rows": TableCell(scrutiny.count_rare(result, kind), ",d"),
        }
        for own, (result, worst) in zip(names, found, strict=True)
    ]
    remarks = [
        f"First come the results whose overall coverage hides a {kind} that is short",
        f"mean gap: a {kind}'s distance from the target, to either side. Luck alone makes it large where rows are few",
        f"too few rows: {KINDS[kind]} that could not be found short even if none of their rows were covered",
        f"short: by a binomial test at {RISK:.0%} divided by {scrutiny.looked_at:,}, which allows for all the run's "
        "classes and groups that have rows enough, with each calibration held fixed",
    ]
    if len(found) > MOST_TABLES:
        remarks.append(f"The first {MOST_TABLES} follow in full. All are in MLflow, as coverage.json")
    title, keys = f"The worst {kind} of each result", len(varying) + 3
    return table_of(f"worst {kind}", title, lines, keys, remarks, page_rows=MOST_ROWS_ON_THE_PAGE, is_ranked=True)


def _in_full(result: Result, kind: str, scrutiny: Scrutiny, most_open: int) -> Iterator[ReportTable]:
    cell, target = result.cell, target_text(result.cell.alpha)
    lines: list[Line] = [
        {
            kind: tidy(row.name, LONGEST_NAME),
            "rows": TableCell(row.n, ",d"),
            "coverage": TableCell(row.coverage, marks=(Mark.LET_DOWN,) * row.is_short),
            "95% from": TableCell(row.coverage_low),
            "to": TableCell(row.coverage_high),
            "set size": TableCell(row.mean_size, ".2f"),
        }
        for row in result.tables[kind].rows(scrutiny.looked_at)
    ]
    notes = {
        budget_note([cell.budget]): cell.budget,
        Mark.SEES_LABELS.note: result.sees_labels,
        Mark.ON_THE_FLY.note: result.on_the_fly,
        "Rows of no class are left out": result.metrics.get("n_none"),
    }
    name = f"{KINDS[kind]} {cell.column} {cell.shift} {cell.model} {target}"
    shift = shorten(cell.shift, 60) + Mark.ON_THE_FLY.sign * result.on_the_fly
    title = f"Each {kind}, worst first: {method_text(result)} on {shift} ({shorten(cell.model, 60)}, target {target})"
    return table_of(name, title, lines, 1, applying(notes), most_open=most_open, page_rows=MOST_ROWS_ON_THE_PAGE)
