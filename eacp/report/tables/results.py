"""The tables of a run's results, from the summary down to each shift."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from eacp.errors import list_some
from eacp.experiment.results import PREDICT_WITH, Result, shorten
from eacp.report.grouping import by_case, by_method, by_model, distinct, grouped, having, is_stream, mean_of, source_of
from eacp.report.marks import (
    AUROC_NOTE,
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
from eacp.report.tables.table import ReportTable, TableCell, as_markdown, headings, method_entry, shift_entry

MOST_CASES_IN_ONE_TABLE = 24
MOST_CASES_AGAINST_THE_ORACLE = 4
MEAN_NOTE = "A mean coverage has the mark of its worst case"
PUBLISHED_NOTE = "paper's: published in the paper, in the table named; not a result of this run"


class Quantity(NamedTuple):
    label: str
    metric: str
    spec: str = ".3f"


COVERAGE, SIZE = Quantity("coverage", "coverage"), Quantity("set size", "mean_size", ".2f")
OF_A_SHIFT = [COVERAGE, SIZE, Quantity("accuracy", "accuracy")]
OF_A_RULE = [Quantity("effective sample size", "effective_sample_size", ".0f"), Quantity("radius", "radius", ".3g")]
OF_NO_CLASS = [
    Quantity("rows of no class", "n_none", ",.0f"),
    Quantity("with an empty set", "n_none_empty", ",.0f"),
    Quantity("AUROC", "none_auroc"),
]


def main_tables(results: list[Result]) -> str:
    """As Markdown, without the details."""
    streams = [result for result in results if is_stream(result)]
    shifts = [result for result in results if not is_stream(result)]
    tables = (*summary_tables(shifts), *shift_tables(shifts), *stream_tables(streams), *none_tables(results))
    return "\n".join(as_markdown(table) for table in tables if not table.is_detail)


def summary_tables(results: list[Result]) -> Iterator[ReportTable]:
    """Left out where each line would only repeat one result. Estimates are never averaged with measurements."""
    if len({(result.cell.model, result.cell.shift) for result in results}) < 2:
        return
    rows = []
    for alpha, of_alpha in grouped(results, lambda result: result.cell.alpha).items():
        for method, of_method in by_method(of_alpha).items():
            for group in grouped(of_method, _basis).values():
                keys = [TableCell(target_text(alpha)), method_entry(method, group[0].sees_labels)]
                rows.append([*keys, *_summarise(group)])
    header = headings("target", "method", "cases", "target reached", "mean coverage", "worst coverage", "mean set size")
    yield ReportTable("summary", "Each method over all models and shifts", header, rows, keys=2, remarks=[MEAN_NOTE])


def shift_tables(results: list[Result]) -> Iterator[ReportTable]:
    """One table, or for a long sweep of corruptions their means and then a table for each model."""
    corrupted = [result for result in results if result.corruption]
    if len(by_case(results)) <= MOST_CASES_IN_ONE_TABLE:
        corrupted = []
    if others := [result for result in results if not (corrupted and result.corruption)]:
        yield _matrix("shifts", "Coverage and set size on each shift", others, [*OF_A_SHIFT, *OF_A_RULE])
    if not corrupted:
        return
    title = "Means over all corruptions and severities"
    yield _matrix("corruptions-mean", title, corrupted, [COVERAGE, SIZE], shift_of=source_of)
    title = "Means over the corruptions at each severity"
    yield _matrix(
        "corruptions-by-severity",
        title,
        corrupted,
        [COVERAGE, SIZE],
        shift_of=lambda result: f"{source_of(result)}, severity {result.severity}",
        is_detail=True,
    )
    for model, of_model in by_model(corrupted).items():
        title = "Each corruption and severity"
        yield _matrix(f"corruptions {model}", title, of_model, [*OF_A_SHIFT, *OF_A_RULE], is_detail=True)


def stream_tables(streams: list[Result]) -> Iterator[ReportTable]:
    if streams:
        quantities = [COVERAGE, SIZE, Quantity("LCE", "lce"), Quantity("LSS", "lss", ".2f"), *OF_A_RULE]
        remarks = (
            "LCE: the target minus the coverage of the worst window. LSS: the largest mean set size of a window.",
        )
        yield _matrix("streams", "Means over each stream, and its worst windows", streams, quantities, remarks=remarks)


def none_tables(results: list[Result]) -> Iterator[ReportTable]:
    if counted := [result for result in having("n_none_empty", results) if result.metrics["n_none"]]:
        title = "Rows that belong to no class, and how many got an empty set"
        yield _matrix("no-class", title, counted, OF_NO_CLASS, remarks=(NONE_NOTE, AUROC_NOTE))


def against_oracle(results: list[Result]) -> list[Result]:
    """The cases in which the oracle and another method both ran, with ``oracle_size`` and ``oracle_ratio`` added."""
    compared = []
    for case in by_case(results).values():
        size = next((each.metrics.get("mean_size") for each in case if each.cell.method == "oracle"), None)
        if size and len(case) > 1:
            for result in case:
                ours = result.metrics.get("mean_size")
                added = {} if ours is None else {"oracle_size": size, "oracle_ratio": ours / size}
                compared.append(replace(result, metrics=result.metrics | added))
    return compared


def oracle_tables(compared: list[Result]) -> Iterator[ReportTable]:
    if compared:
        quantities = [Quantity("size / oracle's", "oracle_ratio", ".2f"), SIZE, COVERAGE]
        is_long = len(by_case(compared)) > MOST_CASES_AGAINST_THE_ORACLE
        yield _matrix("oracle", "Set size against the oracle's", compared, quantities, is_detail=is_long)


def settings_tables(results: list[Result]) -> Iterator[ReportTable]:
    rows = []
    for name in sorted({name for result in results for name in result.settings} - {PREDICT_WITH}):
        values = (result.settings[name] for result in results if name in result.settings)
        texts = distinct(f"{value:g}" if isinstance(value, float) else str(value) for value in values)
        rows.append(headings(name, list_some(texts, 8)))
    if rows:
        yield ReportTable("settings", "The values used", headings("setting", "values"), rows, keys=2, is_detail=True)


def _basis(result: Result) -> tuple[bool, bool]:
    return is_estimated(result), bool(result.error) or "coverage" in result.metrics


def _summarise(results: list[Result]) -> list[TableCell]:
    measured = having("coverage", results)
    errors = tuple(distinct(result.error for result in results if result.error))
    marks = (Mark.ON_THE_FLY,) * any(result.on_the_fly for result in results)
    sound = [result for result in results if not result.error]
    worst = sorted(sound, key=lambda each: each.metrics.get("coverage", each.metrics.get("estimated_coverage", 1)))
    return [
        TableCell(len(sound) or None, "d", marks=marks if sound else (), errors=errors),
        TableCell(sum(standing_of(result) is Standing.REACHED for result in measured) if measured else None, "d"),
        _entry_of(sound, COVERAGE),
        _entry_of(worst[:1], COVERAGE),
        _entry_of(sound, SIZE),
    ]


def _matrix(
    name: str,
    title: str,
    results: list[Result],
    quantities: list[Quantity],
    *,
    shift_of: Callable[[Result], str] = lambda result: result.cell.shift,
    remarks: tuple[str, ...] = (),
    is_detail: bool = False,
) -> ReportTable:
    """A column for each method, and for each shift a row for each quantity.

    Results to which ``shift_of`` gives one name are averaged. A sole model or target goes into the title.
    """
    methods = by_method(results)
    models, alphas = distinct(each.cell.model for each in results), distinct(each.cell.alpha for each in results)
    shown = [len(alphas) > 1, len(models) > 1, True]
    ordered = sorted(results, key=lambda result: (alphas.index(result.cell.alpha), models.index(result.cell.model)))
    groups = grouped(ordered, lambda result: (result.cell.alpha, result.cell.model, shift_of(result)))
    rows, notes = [], list(remarks)
    for (alpha, model, shift), group in groups.items():
        keys = [*headings(target_text(alpha), model), shift_entry(shift, any(each.on_the_fly for each in group))]
        cells = by_method(group)
        notes += [MEAN_NOTE] * (len(group) > len(cells))
        for row in _rows([cells.get(method, []) for method in methods], quantities):
            rows.append([key for key, show in zip(keys, shown, strict=True) if show] + row)
            notes += [PUBLISHED_NOTE] * row[0].is_published
    header = [key for key, show in zip(headings("target", "model", "shift"), shown, strict=True) if show]
    header += [TableCell("quantity"), *(method_entry(method, each[0].sees_labels) for method, each in methods.items())]
    common = [shorten(models[0], 60)] * (not shown[1]) + [f"target {target_text(alphas[0])}"] * (not shown[0])
    title += f" ({', '.join(common)})" if common else ""
    return ReportTable(name, title, header, rows, sum(shown) + 1, distinct(notes), is_detail)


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
