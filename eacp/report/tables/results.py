"""The tables of a run's results, from the summary down to each shift."""

from collections.abc import Iterator
from dataclasses import replace

from eacp.errors import list_some
from eacp.experiment.results import Result
from eacp.report.grouping import by_case, by_method, by_model, distinct, grouped, having, source_of
from eacp.report.marks import Mark, falls_short, is_estimated, target_text
from eacp.report.tables.matrix import COVERAGE, SIZE, Quantity, entry_of, matrix
from eacp.report.tables.table import Entry, Table, headings, method_entry

MOST_CASES_IN_ONE_TABLE = 24
MOST_CASES_AGAINST_THE_ORACLE = 4
OF_A_SHIFT = [COVERAGE, SIZE, Quantity("accuracy", "accuracy")]
OF_A_RULE = [Quantity("effective sample size", "effective_sample_size", ".0f"), Quantity("radius", "radius", ".3g")]


def summary_tables(results: list[Result]) -> Iterator[Table]:
    """Left out where each line would only repeat one result. Estimates are never averaged with measurements."""
    if len({(result.cell.model, result.cell.shift) for result in results}) < 2:
        return
    rows = []
    for alpha, of_alpha in grouped(results, lambda result: result.cell.alpha).items():
        for method, of_method in by_method(of_alpha).items():
            for group in grouped(of_method, is_estimated).values():
                keys = [Entry(target_text(alpha)), method_entry(method, group[0].sees_labels)]
                rows.append([*keys, *_summarise(group)])
    header = headings("target", "method", "cases", "target reached", "mean coverage", "worst coverage", "mean set size")
    yield Table("summary", "Each method over all models and shifts", header, rows, keys=2)


def shift_tables(results: list[Result]) -> Iterator[Table]:
    """One table, or for a long sweep of corruptions their means and then a table for each model."""
    corrupted = [result for result in results if result.corruption]
    if len(by_case(results)) <= MOST_CASES_IN_ONE_TABLE:
        corrupted = []
    if others := [result for result in results if not (corrupted and result.corruption)]:
        yield matrix("shifts", "Coverage and set size on each shift", others, [*OF_A_SHIFT, *OF_A_RULE])
    if not corrupted:
        return
    title = "Means over all corruptions and severities"
    yield matrix("corruptions-mean", title, corrupted, [COVERAGE, SIZE], shift_of=source_of)
    title = "Means over the corruptions at each severity"
    yield matrix(
        "corruptions-by-severity",
        title,
        corrupted,
        [COVERAGE, SIZE],
        shift_of=lambda result: f"{source_of(result)}, severity {result.severity}",
        is_detail=True,
    )
    for model, of_model in by_model(corrupted).items():
        title = "Each corruption and severity"
        yield matrix(f"corruptions {model}", title, of_model, [*OF_A_SHIFT, *OF_A_RULE], is_detail=True)


def stream_tables(streams: list[Result]) -> Iterator[Table]:
    if streams:
        quantities = [COVERAGE, SIZE, Quantity("LCE", "lce"), Quantity("LSS", "lss", ".2f"), *OF_A_RULE]
        remarks = (
            "LCE: the target minus the coverage of the worst window. LSS: the largest mean set size of a window.",
        )
        yield matrix("streams", "Means over each stream, and its worst windows", streams, quantities, remarks=remarks)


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


def oracle_tables(compared: list[Result]) -> Iterator[Table]:
    if compared:
        quantities = [Quantity("size / oracle's", "oracle_ratio", ".2f"), SIZE, COVERAGE]
        is_long = len(by_case(compared)) > MOST_CASES_AGAINST_THE_ORACLE
        yield matrix("oracle", "Set size against the oracle's", compared, quantities, is_detail=is_long)


def settings_tables(results: list[Result]) -> Iterator[Table]:
    rows = []
    for name in sorted({name for result in results for name in result.settings}):
        values = (result.settings[name] for result in results if name in result.settings)
        texts = distinct(f"{value:g}" if isinstance(value, float) else str(value) for value in values)
        rows.append(headings(name, list_some(texts, 8)))
    if rows:
        yield Table("settings", "The values used", headings("setting", "values"), rows, keys=2, is_detail=True)


def _summarise(results: list[Result]) -> list[Entry]:
    measured = having("coverage", results)
    errors = tuple(distinct(result.error for result in results if result.error))
    marks = (Mark.ON_THE_FLY,) * any(result.on_the_fly for result in results)
    sound = [result for result in results if not result.error]
    worst = sorted(sound, key=lambda each: each.metrics.get("coverage", each.metrics.get("estimated_coverage", 1)))
    return [
        Entry(len(sound) or None, "d", marks=marks if sound else (), errors=errors),
        Entry(sum(not falls_short(result) for result in measured) if measured else None, "d"),
        entry_of(sound, COVERAGE),
        entry_of(worst[:1], COVERAGE),
        entry_of(sound, SIZE),
    ]
