"""The tables of a run's results, from the summary down to each shift."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import compress
from typing import NamedTuple

from eacp.errors import list_some
from eacp.experiment.results import PREDICT_WITH, Result, shorten
from eacp.report.grouping import (
    any_on_the_fly,
    by_case,
    by_method,
    by_model,
    distinct,
    grouped,
    having,
    is_stream,
    mean_of,
    source_of,
)
from eacp.report.marks import (
    NONE_NOTE,
    Mark,
    Standing,
    coverage_marks,
    is_estimated,
    published_note,
    spread_note,
    standing_of,
    target_text,
    why_unmeasured,
)
from eacp.report.published import Published, published_for
from eacp.report.tables.table import Line, ReportTable, TableCell, as_markdown, method_entry, shift_entry, table_of

MOST_CASES_IN_ONE_TABLE = 24
WINDOWS_NOTE = "LCE: the worst window's shortfall in coverage. LSS: the largest mean set size"
AUROC_NOTE = "AUROC: how well the p-value tells those rows from the rest; 0.5 is chance"
MEAN_NOTE = "A mean coverage has the mark of its worst case"
PUBLISHED_NOTE = "paper's: published in the paper, in the table named; not a result of this run"


class Quantity(NamedTuple):
    label: str
    metric: str
    spec: str = ".3f"


COVERAGE, SIZE = Quantity("coverage", "coverage"), Quantity("set size", "mean_size", ".2f")
OF_A_RULE = [Quantity("effective sample size", "effective_sample_size", ".0f"), Quantity("radius", "radius", ".3g")]
OF_A_SHIFT = [COVERAGE, SIZE, Quantity("accuracy", "accuracy"), *OF_A_RULE]
OF_A_STREAM = [COVERAGE, SIZE, Quantity("LCE", "lce"), Quantity("LSS", "lss", ".2f"), *OF_A_RULE]


def main_tables(results: list[Result]) -> str:
    """As Markdown, without the details."""
    shifts = [result for result in results if not is_stream(result)]
    tables = (*summary_tables(shifts), *shift_tables(shifts), *stream_tables(results), *none_tables(results))
    return "\n".join(as_markdown(table) for table in tables if table.most_open)


def place_of(result: Result) -> Line:
    cell = result.cell
    shift, method = shift_entry(cell.shift, result.on_the_fly), method_entry(cell.column, result.sees_labels)
    return {"model": cell.model, "shift": shift, "target": target_text(cell.alpha), "method": method}


def summary_tables(results: list[Result]) -> Iterator[ReportTable]:
    """Left out where each line would only repeat one result. Estimates are never averaged with measurements."""
    if len({(result.cell.model, result.cell.shift) for result in results}) > 1:
        lines = [
            _summarise(group)
            for of_alpha in grouped(results, lambda result: result.cell.alpha).values()
            for own in by_method(of_alpha).values()
            for group in grouped(own, _basis).values()
        ]
        yield from table_of("summary", "Each method over all models and shifts", lines, 2, [MEAN_NOTE])


def shift_tables(results: list[Result]) -> Iterator[ReportTable]:
    """One table, or for a long sweep of corruptions their means and then a table for each model."""

    def at_severity(result: Result) -> str:
        return f"{source_of(result)}, severity {result.severity}"

    is_long = len(by_case(results)) > MOST_CASES_IN_ONE_TABLE
    others, swept = ([each for each in results if bool(is_long and each.corruption) == it] for it in (False, True))
    yield from _matrix("shifts", "Coverage and set size on each shift", others, OF_A_SHIFT)
    title = "Means over all corruptions and severities"
    yield from _matrix("corruptions-mean", title, swept, [COVERAGE, SIZE], source_of)
    title = "Means over the corruptions at each severity"
    yield from _matrix("corruptions-by-severity", title, swept, [COVERAGE, SIZE], at_severity, most_open=0)
    for model, own in by_model(swept).items():
        yield from _matrix(f"corruptions {model}", "Each corruption and severity", own, OF_A_SHIFT, most_open=0)


def stream_tables(results: list[Result]) -> Iterator[ReportTable]:
    title = "Means over each stream, and its worst windows"
    for table in _matrix("streams", title, [*filter(is_stream, results)], OF_A_STREAM):
        yield replace(table, remarks=[WINDOWS_NOTE, *table.remarks])


def none_tables(results: list[Result]) -> Iterator[ReportTable]:
    counts = {"of no class": "n_none", "of all": "n", "empty sets": "n_none_empty"}
    lines = [
        {
            **place_of(result),
            **{label: TableCell(result.metrics[name], ",.0f") for label, name in counts.items()},
            "AUROC": TableCell(result.metrics.get("none_auroc")),
        }
        for result in having("n_none_empty", results)
        if result.metrics["n_none"]
    ]
    return table_of("no-class", "Rows of no class, and those with an empty set", lines, 4, [NONE_NOTE, AUROC_NOTE])


def oracle_tables(results: list[Result]) -> Iterator[ReportTable]:
    """Of the cases in which the oracle and another method both ran."""
    compared = []
    for case in by_case(results).values():
        size = next((each.metrics.get("mean_size") for each in case if each.cell.method == "oracle"), None)
        if size and len(case) > 1:
            for result in case:
                ratio = {"ratio": result.metrics["mean_size"] / size} if "mean_size" in result.metrics else {}
                compared.append(replace(result, metrics=result.metrics | ratio))
    quantities = [Quantity("size / oracle's", "ratio", ".2f"), SIZE, COVERAGE]
    return _matrix("oracle", "Set size against the oracle's", compared, quantities, most_open=18)


def settings_tables(results: list[Result]) -> Iterator[ReportTable]:
    lines = []
    for name in sorted({name for result in results for name in result.settings} - {PREDICT_WITH}):
        values = (result.settings[name] for result in results if name in result.settings)
        texts = distinct(f"{value:g}" if isinstance(value, float) else str(value) for value in values)
        lines.append({"setting": name, "values": list_some(texts, 8)})
    return table_of("settings", "The values used", lines, keys=2, most_open=0)


def _basis(result: Result) -> tuple[bool, bool]:
    return is_estimated(result), bool(result.error) or "coverage" in result.metrics


def _summarise(results: list[Result]) -> Line:
    standings = [*map(standing_of, having("coverage", results))]
    errors = tuple(distinct(result.error for result in results if result.error))
    sound = [result for result in results if not result.error]
    worst = sorted(sound, key=lambda each: each.metrics.get("coverage", each.metrics.get("estimated_coverage", 1)))
    return {
        **{key: place_of(results[0])[key] for key in ("target", "method")},
        "cases": TableCell(len(sound) or None, "d", marks=(Mark.ON_THE_FLY,) * any_on_the_fly(sound), errors=errors),
        "target reached": TableCell(standings.count(Standing.REACHED) if standings else None, "d"),
        "mean coverage": _entry_of(sound, COVERAGE),
        "worst coverage": _entry_of(worst[:1], COVERAGE),
        "mean set size": _entry_of(sound, SIZE),
    }


def _matrix(
    name: str,
    title: str,
    results: list[Result],
    quantities: list[Quantity],
    shift_of: Callable[[Result], str] = lambda result: result.cell.shift,
    most_open: int = ReportTable.most_open,
) -> Iterator[ReportTable]:
    """A column for each method, and for each shift a row for each quantity.

    Results to which ``shift_of`` gives one name are averaged. A sole model or target goes into the title.
    """
    if not (methods := by_method(results)):
        return
    models, alphas = distinct(each.cell.model for each in results), distinct(each.cell.alpha for each in results)
    shown = [len(alphas) > 1, len(models) > 1, True]
    ordered = sorted(results, key=lambda result: (alphas.index(result.cell.alpha), models.index(result.cell.model)))
    groups = grouped(ordered, lambda result: (result.cell.alpha, result.cell.model, shift_of(result)))
    rows, notes = [], []
    for (alpha, model, shift), group in groups.items():
        keys = [TableCell(target_text(alpha)), TableCell(model), shift_entry(shift, any_on_the_fly(group))]
        cells = by_method(group)
        notes += [MEAN_NOTE] * (len(group) > len(cells))
        for row in _rows([cells.get(method, []) for method in methods], quantities):
            rows.append([*compress(keys, shown), *row])
            notes += [PUBLISHED_NOTE] * row[0].is_published
    header = [*map(TableCell, compress(("target", "model", "shift"), shown))]
    header += [TableCell("quantity"), *(method_entry(method, each[0].sees_labels) for method, each in methods.items())]
    common = [shorten(models[0], 60)] * (not shown[1]) + [f"target {target_text(alphas[0])}"] * (not shown[0])
    title += f" ({', '.join(common)})" if common else ""
    yield ReportTable(name, title, header, rows, sum(shown) + 1, distinct(notes), most_open)


def _entry_of(results: list[Result], quantity: Quantity) -> TableCell:
    """The mean of a quantity over some results, with all that must be said of it."""
    errors = tuple(distinct(result.error for result in results if result.error))
    value = mean_of(quantity.metric, results)
    marks: tuple[Mark, ...] = ()
    if quantity.metric == "coverage":
        if value is not None:
            marks = coverage_marks(*results)
        elif (value := mean_of("estimated_coverage", results)) is not None:
            marks = (Mark.ESTIMATED,)
        elif results and not errors:
            return TableCell(remark=why_unmeasured(results[0]))
    sd = results[0].metrics.get(f"{quantity.metric}_sd") if len(results) == 1 else None
    entry = TableCell(value, quantity.spec, sd, marks, errors)
    return entry if sd is None else replace(entry, spread_note=spread_note(results[0]))


def _rows(cells: list[list[Result]], quantities: list[Quantity]) -> Iterator[list[TableCell]]:
    published = [published_for(cell[0]) if len(cell) == 1 else None for cell in cells]
    for quantity in quantities:
        entries = [_entry_of(cell, quantity) for cell in cells]
        if quantity is quantities[0] or any(entry.value is not None for entry in entries):
            yield [TableCell(quantity.label), *entries]
        tables = {each.table for each in published if each and getattr(each, quantity.metric, None) is not None}
        for table in sorted(tables):
            label = TableCell(f"paper's {quantity.label}, Table {table}", is_published=True)
            yield [label, *(_published_entry(*each, table, quantity) for each in zip(cells, published, strict=True))]


def _published_entry(cell: list[Result], published: Published | None, table: int, quantity: Quantity) -> TableCell:
    if published is None or published.table != table:
        return TableCell()
    # The paper gives sizes to a varying number of digits, and none is to be added.
    spec = "g" if quantity.metric in ("mean_size", "lss") else ".2f"
    return TableCell(getattr(published, quantity.metric), spec, footnote=published_note(cell[0], published))
