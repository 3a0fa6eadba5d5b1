"""Coverage for each class and group: every result's worst, and then the worst results in full."""

from collections.abc import Iterator
from dataclasses import replace

from eacp.conformal.sets.breakdown import RISK
from eacp.experiment.results import KINDS, Result, shorten
from eacp.report.grouping import distinct
from eacp.report.marks import Mark, budget_note, coverage_marks, falls_short, target_text
from eacp.report.tables.table import ReportTable, TableCell, headings, method_entry, shift_entry
from eacp.report.uneven import Scrutiny, tidy

# These bound the page, however many results and classes there are.
MOST_TABLES, MOST_RESULTS_ON_THE_PAGE, MOST_CLASSES_ON_THE_PAGE = 24, 30, 30
LONGEST_NAME = 200


def class_tables(results: list[Result]) -> Iterator[ReportTable]:
    scrutiny = Scrutiny(results)
    for kind in KINDS:
        if measured := [result for result in results if kind in result.tables]:
            worst = {result.cell: result.tables[kind].rows(scrutiny.looked_at, 1)[0] for result in measured}
            measured.sort(
                key=lambda result: (
                    not worst[result.cell].is_short,
                    result.sees_labels,
                    falls_short(result),
                    worst[result.cell].coverage,
                    -worst[result.cell].n,
                )
            )
            yield _overview(measured, kind, scrutiny)
            for place, result in enumerate(measured[:MOST_TABLES]):
                yield replace(_in_full(result, kind, scrutiny), is_detail=place > 0)


def _overview(results: list[Result], kind: str, scrutiny: Scrutiny) -> ReportTable:
    kinds, cells = KINDS[kind], [result.cell for result in results]
    shown = [len(distinct(getattr(cell, name) for cell in cells)) > 1 for name in ("alpha", "model")] + [True] * 3
    rows = []
    for result, cell in zip(results, cells, strict=True):
        table = result.tables[kind]
        (worst,) = table.rows(scrutiny.looked_at, 1)
        keys = [*headings(target_text(cell.alpha), cell.model), shift_entry(cell.shift, result.on_the_fly)]
        keys += [method_entry(cell.column, result.sees_labels), TableCell(tidy(worst.name, LONGEST_NAME))]
        judged = int(table.can_show(1 - cell.alpha, scrutiny.looked_at).sum())
        rows.append(
            [key for key, show in zip(keys, shown, strict=True) if show]
            + [TableCell(worst.n, ",d"), TableCell(worst.coverage, marks=(Mark.LET_DOWN,) * worst.is_short)]
            + [TableCell(result.metrics["coverage"], marks=coverage_marks(result)), TableCell(table.gap)]
            + [
                TableCell(count, ",d")
                for count in (len(table), scrutiny.count_short(result, kind), len(table) - judged)
            ]
        )
    naming = headings("target", "model", "shift", "method", f"worst {kind}")
    header = [key for key, show in zip(naming, shown, strict=True) if show]
    header += headings("its rows", "its coverage", "overall", "mean gap", kinds, "short", "too few rows")
    remarks = [
        f"First come the results whose overall coverage hides a {kind} that is short",
        f"mean gap: a {kind}'s distance from the target, to either side. Luck alone makes it large where rows are few",
        f"too few rows: {kinds} that could not be found short even if none of their rows were covered",
        _luck_note(scrutiny),
    ]
    if len(results) > MOST_TABLES:
        remarks.append(f"The first {MOST_TABLES} follow in full. All are in --json, and in MLflow as coverage.json")
    title = f"The worst {kind} of each result"
    return ReportTable(
        f"worst {kind}", title, header, rows, sum(shown), remarks, page_rows=MOST_RESULTS_ON_THE_PAGE, is_ranked=True
    )


def _in_full(result: Result, kind: str, scrutiny: Scrutiny) -> ReportTable:
    cell = result.cell
    rows = [
        [
            TableCell(tidy(row.name, LONGEST_NAME)),
            TableCell(row.n, ",d"),
            TableCell(row.coverage, marks=(Mark.LET_DOWN,) * row.is_short),
            *map(TableCell, (row.coverage_low, row.coverage_high)),
            TableCell(row.mean_size, ".2f"),
        ]
        for row in result.tables[kind].rows(scrutiny.looked_at)
    ]
    notes = {
        budget_note([cell.budget]): cell.budget,
        Mark.SEES_LABELS.note: result.sees_labels,
        Mark.ON_THE_FLY.note: result.on_the_fly,
        "Rows of no class are left out": result.metrics.get("n_none"),
    }
    method = cell.column + Mark.SEES_LABELS.sign * result.sees_labels
    shift = shorten(cell.shift, 60) + Mark.ON_THE_FLY.sign * result.on_the_fly
    return ReportTable(
        f"{KINDS[kind]} {cell.column} {cell.shift} {cell.model} {target_text(cell.alpha)}",
        f"Each {kind}, worst first: {method} on {shift} ({shorten(cell.model, 60)}, target {target_text(cell.alpha)})",
        headings(kind, "rows", "coverage", "95% from", "to", "set size"),
        rows,
        remarks=[note for note, applies in notes.items() if applies],
        page_rows=MOST_CLASSES_ON_THE_PAGE,
    )


def _luck_note(scrutiny: Scrutiny) -> str:
    return (
        f"short: by a binomial test at {RISK:.0%} divided by {scrutiny.looked_at:,}, which allows for all the run's "
        "classes and groups that have rows enough, with each calibration held fixed"
    )
