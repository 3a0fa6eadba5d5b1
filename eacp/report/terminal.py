"""Results for the terminal, within 80 columns, and the gist of each study. The report has the rest."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from rich import box
from rich.console import Console, RenderableType
from rich.table import Column
from rich.table import Table as Grid
from rich.text import Text

from eacp.errors import printable
from eacp.experiment.results import Findings, Result, short_names
from eacp.report.answer import answers
from eacp.report.caveats import harms
from eacp.report.decisions import option_lines, shortage_lines, triage_tables
from eacp.report.grouping import distinct, grouped, having, is_stream
from eacp.report.marks import (
    AUROC_NOTE,
    NONE_NOTE,
    Mark,
    budget_note,
    coverage_marks,
    is_estimated,
    lacks_classes,
    published_note,
    spread_note,
    target_text,
    why_unmeasured,
)
from eacp.report.published import Published, published_for
from eacp.report.tables.studies import made_on_the_fly, scaling_tables, temperature_tables, uncertainty_tables
from eacp.report.tables.table import ReportTable
from eacp.report.uneven import Scrutiny, empty_lines

NARROWEST_SHIFT, GAP = 16, 2
MOST_ROWS_OF_A_STUDY = 24
Line = dict[str, Text]


def terminal_tables(results: list[Result], width: int) -> Iterator[RenderableType]:
    """A table for each model, and for each of its streams, then the notes that explain their marks."""
    groups = grouped(results, lambda result: (result.cell.model, result.cell.shift if is_stream(result) else None))
    for (model, stream), group in groups.items():
        title = model if stream is None else f"{model} on {stream}" + " †" * group[0].on_the_fly
        yield from (Text(), Text(title, style="bold"), _table(group, width))
        if counted := [result for result in having("n_none_empty", group) if result.metrics["n_none"]]:
            yield from (Text(), _none_table(counted))
    if notes := list(_notes(results)):
        yield Text("\n" + "\n".join(notes), style="dim")
    yield from (Text(line) for line in option_lines(results))
    if lines := shortage_lines(results):
        yield Text(printable("\n" + "\n".join(lines)), style="yellow")
    for lines in (Scrutiny(results).lines(), empty_lines(results), harms(results)):
        if lines:
            yield Text("\n" + printable("\n".join(lines)), style="yellow")


def print_answers(results: list[Result], console: Console) -> None:
    for answer in answers(results):
        show = partial(console.print, width=min(console.width, 100))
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
    on_the_fly = made_on_the_fly(findings)
    if matched := [row for row in findings.studies.get("beta", []) if row["matched"]]:
        yield Text()
        for power in distinct(row["power"] for row in matched):
            gaps = [row["coverage"] - row["target"] for row in matched if row["power"] == power]
            yield Text(
                f"With β = 1 − α and power {power:g}, coverage − target is {min(gaps):+.3f} to {max(gaps):+.3f}."
            )
    builders = {"scaling": scaling_tables, "uncertainty": uncertainty_tables, "temperature": temperature_tables}
    for study, build in (builders | {"triage": triage_tables}).items():
        if rows := findings.studies.get(study):
            table = next(build(rows, on_the_fly))
            if study == "temperature":
                coverages = [row for row in table.rows if row[3].value == "coverage"]
                table = replace(table, title="Coverage at each temperature T", rows=coverages)
            yield from _study_table(table, width)


def _grid(*columns: Column) -> Grid:
    return Grid(*columns, box=box.HORIZONTALS, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))


def _notes(results: list[Result]) -> Iterator[str]:
    published = [(result, each) for result in results if (each := published_for(result))]
    budgets = [result.cell.budget for result in results]
    notes = {
        **{mark.note: any(mark in coverage_marks(result) for result in results) for mark in Mark},
        Mark.ESTIMATED.note: any(map(is_estimated, results)),
        Mark.SEES_LABELS.note: any(result.sees_labels for result in results),
        Mark.ON_THE_FLY.note: any(result.on_the_fly for result in results),
        budget_note(budgets): any(budgets),
        NONE_NOTE: any(result.metrics.get("n_none") for result in results),
        AUROC_NOTE: having("none_auroc", results),
        **{spread_note(result): True for result in having("mean_size_sd", results)},
        "LCE: the worst window's shortfall in coverage. LSS: the largest mean set size": having("lss", results),
        "paper Tn: published in the paper's Table n; not a result of this run": published,
    }
    yield from (note for note, applies in notes.items() if applies)
    yield from (published_note(result, each) for result, each in published if each.note)


def _table(results: list[Result], width: int) -> Grid:
    shifts = grouped(results, lambda result: printable(result.cell.shift))
    lines = {shift: [line for result in of_shift for line in _lines(result)] for shift, of_shift in shifts.items()}
    on_stream = is_stream(results[0])
    middle = ["set size", "LCE", "LSS"] if on_stream else ["95% interval", "set size"]
    widths = {
        name: GAP + max(len(name), *(len(line.get(name, "")) for each in lines.values() for line in each))
        for name in ("method", "target", "coverage", *middle, "accuracy")
    }
    has_spread = having("coverage_sd", results)
    if not on_stream and has_spread and width - sum(widths.values()) < min(NARROWEST_SHIFT, max(map(len, shifts)) + 2):
        for line in (line for each in lines.values() for line in each if "coverage" not in line):
            line["coverage"] = line.get("95% interval", Text())
        widths["coverage"] = GAP + max(
            len("coverage"), *(len(line["coverage"]) for each in lines.values() for line in each)
        )
        del widths["95% interval"]
    dagger = len(" †") * any(result.on_the_fly for result in results)
    names = short_names(list(shifts), max(NARROWEST_SHIFT, width - sum(widths.values())) - dagger)
    table = _grid(
        *[Column("shift", overflow="fold")] * (not on_stream),
        *(Column(name, justify="left" if name == "method" else "right", no_wrap=True) for name in widths),
    )
    for shift, of_shift in shifts.items():
        for number, line in enumerate(lines[shift]):
            label = Text("" if number else names[shift] + " †" * of_shift[0].on_the_fly)
            table.add_row(*[label] * (not on_stream), *(line.get(name, Text()) for name in widths))
        table.add_section()
    return table


def _none_table(results: list[Result]) -> Grid:
    names = short_names(distinct(printable(result.cell.shift) for result in results), NARROWEST_SHIFT)
    figures = (Column(name, justify="right") for name in ("target", "of no class", "empty sets", "AUROC"))
    table = _grid(Column("shift", overflow="fold"), Column("method", no_wrap=True), *figures)
    for shift, of_shift in grouped(results, lambda result: names[printable(result.cell.shift)]).items():
        for number, result in enumerate(of_shift):
            metrics = result.metrics
            texts = (
                "" if number else shift,
                result.cell.column + Mark.SEES_LABELS.sign * result.sees_labels,
                target_text(result.cell.alpha),
                f"{metrics['n_none']:,.0f} of {metrics['n']:,}",
                f"{metrics['n_none_empty']:,.0f}",
                f"{metrics['none_auroc']:.3f}" if "none_auroc" in metrics else "",
            )
            table.add_row(*map(Text, texts))
    return table


def _lines(result: Result) -> Iterator[Line]:
    method = Text(result.cell.column + Mark.SEES_LABELS.sign * result.sees_labels)
    yield {"method": method, "target": Text(target_text(result.cell.alpha))} | _figures(result)
    if result.cell.budget and (spread := result.metrics.get("coverage_sd")) is not None:
        texts = {
            "method": " one draw",
            "coverage": f"±{spread:.3f} ",
            "set size": f"±{result.metrics['mean_size_sd']:.2f}",
        }
        yield {name: Text(text, "dim") for name, text in texts.items()}
    if published := published_for(result):
        yield _published(published)


def _figures(result: Result) -> Line:
    metrics = result.metrics
    if result.error:
        return {"coverage": Text("failed ", style="red")}
    if "mean_size" not in metrics:
        return {"coverage" if is_stream(result) else "95% interval": Text(why_unmeasured(result), style="dim")}

    def figure(name: str, spec: str) -> str:
        shown = (name,) if result.cell.budget else (name, f"{name}_sd")
        return "±".join(format(metrics[each], spec) for each in shown if each in metrics)

    line = {
        "set size": Text(figure("mean_size", ".2f")),
        "accuracy": Text(figure("accuracy", ".3f")),
        "LCE": Text(figure("lce", ".3f")),
        "LSS": Text(figure("lss", ".2f")),
    }
    if is_estimated(result):
        return line | {"coverage": Text(f"~{metrics['estimated_coverage']:.2f}  ")}
    if "coverage" not in metrics:
        return line | {"coverage": Text("no class " if lacks_classes(result) else "unknown ", style="dim")}
    if "coverage_low" in metrics:
        line["95% interval"] = Text(f"{metrics['coverage_low']:.3f}-{metrics['coverage_high']:.3f}", style="dim")
    marks = coverage_marks(result)
    sign = "".join(mark.sign for mark in marks) or " "
    return line | {"coverage": Text(figure("coverage", ".3f") + sign, style="red" * (Mark.SHORT in marks))}


def _published(published: Published) -> Line:
    figures = {
        "method": (published.table, " paper T{}"),
        "coverage": (published.coverage, "{:.2f}  "),
        "set size": (published.mean_size, "{:g}"),
        "LCE": (published.lce, "{:.2f} "),
        "LSS": (published.lss, "{:g}"),
    }
    return {
        name: Text(form.format(value), "dim italic") for name, (value, form) in figures.items() if value is not None
    }


def _study_table(table: ReportTable, width: int) -> Iterator[RenderableType]:
    """A naming column that never changes goes into the title, to leave room for the figures."""
    constant = [at for at in range(table.keys - 1) if len({row[at] for row in table.rows}) == 1]
    common = [
        "target " * (table.header[at].value == "target") + table.text(table.rows[0][at])
        for at in constant
        if table.header[at].value != "quantity"
    ]
    kept = [at for at in range(len(table.header)) if at not in constant]
    body = table.body()[:MOST_ROWS_OF_A_STUDY]
    names = short_names([row[at] for row in body for at in kept if at < table.keys], max(16, width // 4))
    shown = _grid(
        *(
            Column(Text(table.text(table.header[at])), overflow="fold")
            if at < table.keys
            else Column(Text(table.text(table.header[at])), justify="right", no_wrap=True)
            for at in kept
        )
    )
    for row in body:
        shown.add_row(*(Text(names.get(row[at], row[at])) for at in kept))
    yield from (Text(), Text(table.title + f" ({', '.join(common)})" * bool(common), style="bold"), shown)
    rest = len(table.rows) - len(body)
    if notes := [f"{rest:,} more rows are in the report"] * bool(rest) + table.notes():
        yield Text("\n".join(notes), style="dim")
