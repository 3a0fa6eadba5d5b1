"""Results for the terminal, within 80 columns, and the gist of each study. The report has the rest."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from operator import itemgetter

from rich import box
from rich.console import Console, RenderableType
from rich.table import Column, Table
from rich.text import Text

from eacp.errors import printable
from eacp.experiment.results import Findings, Result, short_names
from eacp.report.answer import answers
from eacp.report.caveats import harms
from eacp.report.decisions import option_lines, shortage_lines, triage_tables
from eacp.report.grouping import any_on_the_fly, applying, grouped, having, is_stream, study_rows
from eacp.report.marks import (
    Mark,
    budget_note,
    coverage_marks,
    is_estimated,
    lacks_classes,
    method_text,
    published_note,
    spread_note,
    target_text,
    why_unmeasured,
)
from eacp.report.published import published_for
from eacp.report.tables.results import WINDOWS_NOTE, none_tables
from eacp.report.tables.studies import scaling_tables, temperature_tables, uncertainty_tables
from eacp.report.tables.table import ReportTable
from eacp.report.uneven import Scrutiny, empty_lines

NARROWEST_SHIFT, GAP, MOST_ROWS_OF_A_STUDY = 16, 2, 24
GISTS = {"scaling": scaling_tables, "uncertainty": uncertainty_tables, "temperature": temperature_tables}
Line = dict[str, Text]
Grid = partial(Table, box=box.HORIZONTALS, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))


def terminal_tables(results: list[Result], width: int) -> Iterator[RenderableType]:
    """A table for each model, and for each of its streams, then the notes that explain their marks."""
    groups = grouped(results, lambda result: (result.cell.model, result.cell.shift if is_stream(result) else None))
    for (model, stream), group in groups.items():
        title = model if stream is None else f"{model} on {stream}" + " †" * group[0].on_the_fly
        yield from (Text(), Text(title, style="bold"), _table(group, width))
    if notes := _notes(results):
        yield Text("\n" + "\n".join(notes), style="dim")
    for table in none_tables(results):
        yield from _show(table, width, len(table.rows))
    yield from map(Text, option_lines(results))
    for lines in filter(
        None, (shortage_lines(results), Scrutiny(results).lines(), empty_lines(results), harms(results))
    ):
        yield Text("\n" + printable("\n".join(lines)), style="yellow")


def print_answers(results: list[Result], console: Console) -> None:
    show = partial(console.print, width=min(console.width, 100))
    for answer in answers(results):
        show(Text("\n" + answer.headline, style="bold"))
        if answer.is_detail:
            continue
        if text := f"{answer.grounds} {answer.weakness}".strip():
            show(Text(text))
        if step := answer.next_step:
            show(Text("\n" + step.text))
            for command in step.commands:
                console.print(Text("  " + command), soft_wrap=True)  # so that it can be pasted


def terminal_studies(findings: Findings, width: int) -> Iterator[RenderableType]:
    matched = (row for row in findings.studies.get("beta", []) if row["matched"])
    for power, rows in grouped(matched, itemgetter("power")).items():
        gaps = [row["coverage"] - row["target"] for row in rows]
        yield Text(f"\nWith β = 1 − α and power {power:g}, coverage − target is {min(gaps):+.3f} to {max(gaps):+.3f}.")
    for study, build in (GISTS | {"triage": triage_tables}).items():
        if table := next(build(study_rows(findings, study)), None):
            if study == "temperature":
                coverages = [row for row in table.rows if row[3].value == "coverage"]
                table = replace(table, title="Coverage at each temperature T", rows=coverages)
            yield from _show(table, width, MOST_ROWS_OF_A_STUDY)


def _notes(results: list[Result]) -> list[str]:
    published = [(result, each) for result in results if (each := published_for(result))]
    budgets = [result.cell.budget for result in results]
    notes = {
        **{mark.note: any(mark in coverage_marks(result) for result in results) for mark in Mark},
        Mark.ESTIMATED.note: any(map(is_estimated, results)),
        Mark.SEES_LABELS.note: any(result.sees_labels for result in results),
        Mark.ON_THE_FLY.note: any_on_the_fly(results),
        budget_note(budgets): any(budgets),
        **{spread_note(result): True for result in having("mean_size_sd", results)},
        WINDOWS_NOTE: having("lss", results),
        "paper Tn: published in the paper's Table n; not a result of this run": published,
    }
    return applying(notes | {published_note(result, each): each.note for result, each in published})


def _table(results: list[Result], width: int) -> Table:
    shifts, on_stream = grouped(results, lambda result: printable(result.cell.shift)), is_stream(results[0])
    lines = {shift: [line for result in own for line in _lines(result)] for shift, own in shifts.items()}
    every = [line for own in lines.values() for line in own]
    middle = ["set size", "LCE", "LSS"] if on_stream else ["95% interval", "set size"]
    columns = ["method", "target", "coverage", *middle, "accuracy"]

    def room() -> int:
        return width - sum(GAP + max(len(name), *(len(line.get(name, "")) for line in every)) for name in columns)

    # The deviations take the place of the interval, if there is no room for both.
    if not on_stream and having("coverage_sd", results) and room() < min(NARROWEST_SHIFT, max(map(len, shifts)) + GAP):
        columns.remove("95% interval")
        for line in every:
            line.setdefault("coverage", line.get("95% interval", Text()))
    names = short_names(list(shifts), max(NARROWEST_SHIFT, room()) - len(" †") * any_on_the_fly(results))
    figures = (Column(name, justify="left" if name == "method" else "right", no_wrap=True) for name in columns)
    table = Grid(*[Column("shift", overflow="fold")] * (not on_stream), *figures)
    for shift, own in shifts.items():
        for number, line in enumerate(lines[shift]):
            label = Text("" if number else names[shift] + " †" * own[0].on_the_fly)
            table.add_row(*[label] * (not on_stream), *(line.get(name, Text()) for name in columns))
        table.add_section()
    return table


def _lines(result: Result) -> Iterator[Line]:
    metrics = result.metrics
    yield {"method": Text(method_text(result)), "target": Text(target_text(result.cell.alpha))} | _figures(result)
    if result.cell.budget and "coverage_sd" in metrics:
        spread = {"coverage": f"±{metrics['coverage_sd']:.3f} ", "set size": f"±{metrics['mean_size_sd']:.2f}"}
        yield {name: Text(text, "dim") for name, text in {"method": " one draw", **spread}.items()}
    if paper := published_for(result):
        forms = {"method": " paper T{}", "coverage": "{:.2f}  ", "set size": "{:g}", "LCE": "{:.2f} ", "LSS": "{:g}"}
        figures = zip(forms, (paper.table, paper.coverage, paper.mean_size, paper.lce, paper.lss), strict=True)
        yield {name: Text(forms[name].format(value), "dim italic") for name, value in figures if value is not None}


def _figures(result: Result) -> Line:
    metrics = result.metrics
    if result.error:
        return {"coverage": Text("failed ", style="red")}
    if "mean_size" not in metrics:
        return {"coverage" if is_stream(result) else "95% interval": Text(why_unmeasured(result), style="dim")}

    def figure(name: str, spec: str = ".3f") -> Text:
        shown = (name,) if result.cell.budget else (name, f"{name}_sd")
        return Text("±".join(format(metrics[each], spec) for each in shown if each in metrics))

    line = {"set size": figure("mean_size", ".2f"), "accuracy": figure("accuracy")}
    line |= {"LCE": figure("lce"), "LSS": figure("lss", ".2f")}
    if is_estimated(result):
        return line | {"coverage": Text(f"~{metrics['estimated_coverage']:.2f}  ")}
    if "coverage" not in metrics:
        return line | {"coverage": Text("no class " if lacks_classes(result) else "unknown ", style="dim")}
    if "coverage_low" in metrics:
        line["95% interval"] = Text(f"{metrics['coverage_low']:.3f}-{metrics['coverage_high']:.3f}", style="dim")
    sign = "".join(mark.sign for mark in coverage_marks(result)) or " "
    return line | {"coverage": Text.assemble(figure("coverage"), sign, style="red" * (sign == Mark.SHORT.sign))}


def _show(table: ReportTable, width: int, most: int) -> Iterator[RenderableType]:
    """A naming column that never changes goes into the title, to leave room for the figures."""
    header, body = [*map(table.text, table.header)], table.body()[:most]
    constant = [at for at in range(table.keys - 1) if len({row[at] for row in table.rows}) == 1]
    common = ["target " * (header[at] == "target") + body[0][at] for at in constant if header[at] != "quantity"]
    kept = [at for at in range(len(header)) if at not in constant]
    names = short_names([row[at] for row in body for at in kept if at < table.keys], max(NARROWEST_SHIFT, width // 4))
    naming, figure = partial(Column, overflow="fold"), partial(Column, justify="right", no_wrap=True)
    shown = Grid(*((naming if at < table.keys else figure)(Text(header[at])) for at in kept))
    for row in body:
        shown.add_row(*(Text(printable(names.get(row[at], row[at]))) for at in kept))
    yield from (Text(), Text(printable(table.title + f" ({', '.join(common)})" * bool(common)), style="bold"), shown)
    rest = len(table.rows) - len(body)
    if notes := [f"{rest:,} more rows are in the report"] * bool(rest) + table.notes():
        yield Text("\n".join(notes), style="dim")
