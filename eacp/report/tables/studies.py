"""A table for each study."""

from collections.abc import Iterator
from operator import itemgetter
from statistics import StatisticsError, correlation

from eacp.experiment.results import StudyRow
from eacp.report.grouping import grouped
from eacp.report.marks import target_text
from eacp.report.tables.table import Line, ReportTable, TableCell, method_entry, shift_entry, table_of

# A longer table would push its figure off the screen.
MOST_OPEN_ROWS = 18
UNCERTAINTIES = {"entropy": "entropy", "variance": "softmax variance", "one_minus_max": "1 − max softmax"}


def place_of(row: StudyRow) -> Line:
    return {"model": row["model"], "shift": shift_entry(row["shift"], row["on_the_fly"])}


def beta_tables(rows: list[StudyRow]) -> Iterator[ReportTable]:
    lines = [
        {
            **place_of(row),
            **{name: TableCell(row[name], "g") for name in ("power", "target")},
            "β": TableCell(row["beta"], "g", remark="1 − α" * row["matched"]),
            "coverage": TableCell(row["coverage"]),
            "set size": TableCell(row["mean_size"], ".2f"),
        }
        for row in rows
    ]
    return table_of("beta", "Coverage of ECP for each β and target", lines, keys=5, most_open=0)


def scaling_tables(rows: list[StudyRow]) -> Iterator[ReportTable]:
    lines = [
        {
            **place_of(points[0]),
            "slope": TableCell(points[0]["slope"], ".2f", remark="no fit" * (points[0]["slope"] is None)),
            "intercept": TableCell(points[0]["intercept"], ".2f"),
            "points fitted": TableCell(sum(point["fitted"] for point in points), "d"),
        }
        for points in grouped(rows, itemgetter("model", "shift")).values()
    ]
    return table_of("scaling", "Fit of ln(τ_D / τ_test) on ln u", lines, keys=2, most_open=MOST_OPEN_ROWS)


def uncertainty_tables(rows: list[StudyRow]) -> Iterator[ReportTable]:
    """The correlations, where there are shifts enough for any, and then the means behind them."""
    lines = [
        {"model": model, "shifts": TableCell(len(shifts), "d")}
        | {label: TableCell(_correlation(shifts, name), ".2f") for name, label in UNCERTAINTIES.items()}
        for model, shifts in grouped(rows, itemgetter("model")).items()
        if len(shifts) > 2
    ]
    yield from table_of("uncertainty-correlation", "Correlation with the true label's score, over shifts", lines)
    labels = {"true_score": "true label's score"} | UNCERTAINTIES
    means = [
        {**place_of(row), **{label: TableCell(row[name], "#.3g") for name, label in labels.items()}} for row in rows
    ]
    yield from table_of("uncertainty", "Mean uncertainty on each shift", means, keys=2, most_open=MOST_OPEN_ROWS)


def temperature_tables(rows: list[StudyRow]) -> Iterator[ReportTable]:
    columns = {f"T = {each:g}": TableCell() for each in sorted({row["temperature"] for row in rows})}
    lines = [
        {
            **place_of(case[0]),
            "target": target_text(case[0]["alpha"]),
            "quantity": label,
            "method": method_entry(method, own[0]["sees_labels"]),
            **columns | {f"T = {row['temperature']:g}": TableCell(row[name], spec) for row in own},
        }
        for case in grouped(rows, itemgetter("model", "shift", "alpha")).values()
        for label, name, spec in (
            ("coverage", "coverage", ".3f"),
            ("set size", "mean_size", ".2f"),
            ("ECE", "ece", ".3f"),
        )
        for method, own in grouped(case, itemgetter("method")).items()
    ]
    title = "Coverage, set size and ECE at each temperature T"
    return table_of("temperature", title, lines, keys=5, most_open=MOST_OPEN_ROWS)


def _correlation(rows: list[StudyRow], name: str) -> float | None:
    try:
        return correlation([row[name] for row in rows], [row["true_score"] for row in rows])
    except StatisticsError:
        return None
