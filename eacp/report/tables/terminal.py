"""Results for the terminal, within 80 columns."""

from collections.abc import Iterator

from rich import box
from rich.console import RenderableType
from rich.table import Column, Table
from rich.text import Text

from eacp.errors import printable
from eacp.experiment.results import Result, short_names
from eacp.published import Published, published_for
from eacp.report.grouping import grouped, having, is_stream
from eacp.report.marks import SPREAD_NOTE, Mark, falls_short, is_estimated, published_note, target_text

NARROWEST_SHIFT, GAP = 16, 2
Line = dict[str, Text]


def terminal_tables(results: list[Result], width: int) -> Iterator[RenderableType]:
    """A table for each model, and for each of its streams, then the notes that explain their marks."""
    groups = grouped(results, lambda result: (result.cell.model, result.cell.shift if is_stream(result) else None))
    for (model, stream), group in groups.items():
        title = model if stream is None else f"{model} on {stream}" + " †" * group[0].on_the_fly
        yield from (Text(), Text(title, style="bold"), _table(group, width))
    yield Text("\n" + "\n".join(_notes(results)), style="dim")


def plain_table(*columns: Column) -> Table:
    return Table(*columns, box=box.HORIZONTALS, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))


def _notes(results: list[Result]) -> Iterator[str]:
    published = [(result, each) for result in results if (each := published_for(result))]
    notes = {
        Mark.SHORT.note: any(map(falls_short, results)),
        Mark.ESTIMATED.note: any(map(is_estimated, results)),
        Mark.SEES_LABELS.note: any(result.sees_labels for result in results),
        Mark.ON_THE_FLY.note: any(result.on_the_fly for result in results),
        SPREAD_NOTE: having("mean_size_sd", results),
        "LCE: the worst window's shortfall in coverage. LSS: the largest mean set size": having("lss", results),
        "paper Tn: published in the paper's Table n; not a result of this run": published,
    }
    yield from (note for note, applies in notes.items() if applies)
    yield from (published_note(result, each) for result, each in published if each.note)


def _table(results: list[Result], width: int) -> Table:
    shifts = grouped(results, lambda result: printable(result.cell.shift))
    lines = {shift: [line for result in of_shift for line in _lines(result)] for shift, of_shift in shifts.items()}
    on_stream = is_stream(results[0])
    middle = ["set size", "LCE", "LSS"] if on_stream else ["95% interval", "set size"]
    widths = {
        name: GAP + max(len(name), *(len(line.get(name, "")) for each in lines.values() for line in each))
        for name in ("method", "target", "coverage", *middle, "accuracy")
    }
    if not on_stream and having("coverage_sd", results) and width - sum(widths.values()) < NARROWEST_SHIFT:
        del widths["95% interval"]
    dagger = len(" †") * any(result.on_the_fly for result in results)
    names = short_names(list(shifts), max(NARROWEST_SHIFT, width - sum(widths.values())) - dagger)
    table = plain_table(
        *[Column("shift", overflow="fold")] * (not on_stream),
        *(Column(name, justify="left" if name == "method" else "right", no_wrap=True) for name in widths),
    )
    for shift, of_shift in shifts.items():
        for number, line in enumerate(lines[shift]):
            label = Text("" if number else names[shift] + " †" * of_shift[0].on_the_fly)
            table.add_row(*[label] * (not on_stream), *(line.get(name, Text()) for name in widths))
        table.add_section()
    return table


def _lines(result: Result) -> Iterator[Line]:
    method = Text(result.cell.method + Mark.SEES_LABELS.sign * result.sees_labels)
    yield {"method": method, "target": Text(target_text(result.cell.alpha))} | _figures(result)
    if published := published_for(result):
        yield _published(published)


def _figures(result: Result) -> Line:
    metrics = result.metrics
    if result.error:
        return {"coverage": Text("failed ", style="red")}
    if "mean_size" not in metrics:
        return {"coverage" if is_stream(result) else "95% interval": Text("needs labels", style="dim")}

    def figure(name: str, spec: str) -> str:
        return "±".join(format(metrics[each], spec) for each in (name, f"{name}_sd") if each in metrics)

    line = {
        "set size": Text(figure("mean_size", ".2f")),
        "accuracy": Text(figure("accuracy", ".3f")),
        "LCE": Text(figure("lce", ".3f")),
        "LSS": Text(figure("lss", ".2f")),
    }
    if is_estimated(result):
        return line | {"coverage": Text(f"~{metrics['estimated_coverage']:.2f}  ")}
    if "coverage" not in metrics:
        return line | {"coverage": Text("unknown ", style="dim")}
    if "coverage_low" in metrics:
        line["95% interval"] = Text(f"{metrics['coverage_low']:.3f}-{metrics['coverage_high']:.3f}", style="dim")
    mark, style = (Mark.SHORT.sign, "red") if falls_short(result) else (" ", "")
    return line | {"coverage": Text(figure("coverage", ".3f") + mark, style=style)}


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
