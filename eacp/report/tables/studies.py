"""A table for each study."""

from collections.abc import Iterator
from statistics import StatisticsError, correlation

from eacp.experiment.results import Cell, Findings, StudyRow
from eacp.report.grouping import grouped
from eacp.report.marks import DRAWS_NOTE, target_text
from eacp.report.tables.table import ReportTable, TableCell, headings, method_entry, shift_entry

# A longer table would push its figure off the screen.
MOST_OPEN_ROWS = 18
UNCERTAINTIES = {"entropy": "entropy", "variance": "softmax variance", "one_minus_max": "1 − max softmax"}


def made_on_the_fly(findings: Findings) -> set[str]:
    """A study's rows do not say so themselves."""
    return {result.cell.shift for result in findings.results if result.on_the_fly}


def labels_tables(rows: list[StudyRow], on_the_fly: set[str]) -> Iterator[ReportTable]:
    body = [
        [
            *_place(row, on_the_fly),
            TableCell(target_text(row["alpha"])),
            method_entry(
                Cell(*map(row.__getitem__, ("model", "shift", "method", "alpha", "budget"))).column, row["sees_labels"]
            ),
            TableCell(row["coverage"], sd=row.get("coverage_sd"), spread_note=DRAWS_NOTE),
            TableCell(row["mean_size"], ".2f", row.get("mean_size_sd"), spread_note=DRAWS_NOTE),
        ]
        for row in rows
    ]
    header = headings("model", "shift", "target", "method", "coverage", "set size")
    yield ReportTable("labels", "Coverage and set size for each number of labels", header, body, keys=4, is_detail=True)


def beta_tables(rows: list[StudyRow], on_the_fly: set[str]) -> Iterator[ReportTable]:
    body = [
        [
            *_place(row, on_the_fly),
            TableCell(row["power"], "g"),
            TableCell(row["target"], "g"),
            TableCell(row["beta"], "g", remark="1 − α" * row["matched"]),
            TableCell(row["coverage"]),
            TableCell(row["mean_size"], ".2f"),
        ]
        for row in rows
    ]
    header = headings("model", "shift", "power", "target", "β", "coverage", "set size")
    yield ReportTable("beta", "Coverage of ECP for each β and target", header, body, keys=5, is_detail=True)


def scaling_tables(rows: list[StudyRow], on_the_fly: set[str]) -> Iterator[ReportTable]:
    body = [
        [
            *_place(points[0], on_the_fly),
            TableCell(points[0]["slope"], ".2f", remark="no fit" * (points[0]["slope"] is None)),
            TableCell(points[0]["intercept"], ".2f"),
            TableCell(sum(point["fitted"] for point in points), "d"),
        ]
        for points in grouped(rows, lambda row: (row["model"], row["shift"])).values()
    ]
    header = headings("model", "shift", "slope", "intercept", "points fitted")
    yield ReportTable(
        "scaling", "Fit of ln(τ_D / τ_test) on ln u", header, body, keys=2, is_detail=len(body) > MOST_OPEN_ROWS
    )


def uncertainty_tables(rows: list[StudyRow], on_the_fly: set[str]) -> Iterator[ReportTable]:
    """The correlations, where there are shifts enough for any, and then the means behind them."""
    body = [
        [
            TableCell(model),
            TableCell(len(shifts), "d"),
            *(TableCell(_correlation(shifts, name), ".2f") for name in UNCERTAINTIES),
        ]
        for model, shifts in grouped(rows, lambda row: row["model"]).items()
        if len(shifts) > 2
    ]
    if body:
        title = "Correlation with the true label's score, over shifts"
        yield ReportTable("uncertainty-correlation", title, headings("model", "shifts", *UNCERTAINTIES.values()), body)
    means = [
        [*_place(row, on_the_fly), *(TableCell(row[name], "#.3g") for name in ("true_score", *UNCERTAINTIES))]
        for row in rows
    ]
    header = headings("model", "shift", "true label's score", *UNCERTAINTIES.values())
    yield ReportTable(
        "uncertainty", "Mean uncertainty on each shift", header, means, keys=2, is_detail=len(rows) > MOST_OPEN_ROWS
    )


def temperature_tables(rows: list[StudyRow], on_the_fly: set[str]) -> Iterator[ReportTable]:
    temperatures = sorted({row["temperature"] for row in rows})
    quantities = (("coverage", "coverage", ".3f"), ("set size", "mean_size", ".2f"), ("ECE", "ece", ".3f"))
    body = []
    for case in grouped(rows, lambda row: (row["model"], row["shift"], row["alpha"])).values():
        for label, name, spec in quantities:
            for method, of_method in grouped(case, lambda row: row["method"]).items():
                values = {row["temperature"]: row[name] for row in of_method}
                keys = [*_place(case[0], on_the_fly), *headings(target_text(case[0]["alpha"]), label)]
                keys.append(method_entry(method, of_method[0]["sees_labels"]))
                body.append([*keys, *(TableCell(values.get(temperature), spec) for temperature in temperatures)])
    header = headings("model", "shift", "target", "quantity", "method", *(f"T = {each:g}" for each in temperatures))
    title = "Coverage, set size and ECE at each temperature T"
    yield ReportTable("temperature", title, header, body, keys=5, is_detail=len(body) > MOST_OPEN_ROWS)


def _place(row: StudyRow, on_the_fly: set[str]) -> list[TableCell]:
    return [TableCell(row["model"]), shift_entry(row["shift"], row["shift"] in on_the_fly)]


def _correlation(rows: list[StudyRow], name: str) -> float | None:
    try:
        return correlation([row[name] for row in rows], [row["true_score"] for row in rows])
    except StatisticsError:
        return None
