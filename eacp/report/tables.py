"""Results as a table: for the terminal, and as CSV."""

import csv
import io
from collections.abc import Iterator
from itertools import groupby
from typing import Any

from rich import box
from rich.console import RenderableType
from rich.table import Column, Table
from rich.text import Text

from eacp.results import Result, short_names

# What the columns beside the shift take.
FIGURES_WIDTH = 62


def terminal_tables(results: list[Result], width: int) -> Iterator[RenderableType]:
    """A table for each model, then the notes that explain their marks."""
    shifts = short_names([result.cell.shift for result in results], max(16, width - FIGURES_WIDTH))
    for model, of_model in groupby(results, key=lambda result: result.cell.model):
        figures = ("target", "coverage", "95% interval", "set size", "accuracy")
        table = Table(
            Column("shift", overflow="fold"),
            Column("method", no_wrap=True),
            *(Column(name, justify="right", no_wrap=True) for name in figures),
            box=box.HORIZONTALS,
            show_edge=False,
            pad_edge=False,
            padding=(0, 0, 0, 1),
        )
        for shift, of_shift in groupby(of_model, key=lambda result: result.cell.shift):
            for number, result in enumerate(of_shift):
                table.add_row(Text("" if number else shifts[shift] + " †" * result.on_the_fly), *_cells(result))
            table.add_section()
        yield from (Text(), Text(model, style="bold"), table)

    notes = {
        "! below the target, by more than the interval": any(map(_falls_short, results)),
        "~ estimated, as there are no labels": any(map(_is_estimated, results)),
        "* sees the test labels": any(result.sees_labels for result in results),
        "† corrupted on the fly: not the published ImageNet-C files": any(result.on_the_fly for result in results),
    }
    yield Text("\n" + "\n".join(note for note, applies in notes.items() if applies), style="dim")


def _cells(result: Result) -> list[Text]:
    metrics = result.metrics
    start = [Text(result.cell.method + "*" * result.sees_labels), Text(_target(result))]
    if result.error:
        return [*start, Text("failed ", style="red")]
    if "mean_size" not in metrics:
        return [*start, Text(), Text("needs labels", style="dim")]
    size = Text(f"{metrics['mean_size']:.2f}")
    if _is_estimated(result):
        return [*start, Text(f"~{metrics['estimated_coverage']:.2f}  "), Text(), size]
    mark, style = ("!", "red") if _falls_short(result) else (" ", "")
    return [
        *start,
        Text(f"{metrics['coverage']:.3f}{mark}", style=style),
        Text(f"{metrics['coverage_low']:.3f}-{metrics['coverage_high']:.3f}", style="dim"),
        size,
        Text(f"{metrics['accuracy']:.3f}"),
    ]


def _target(result: Result) -> str:
    return f"{1 - result.cell.alpha:.6f}".rstrip("0").ljust(4, "0")


def _falls_short(result: Result) -> bool:
    return result.metrics.get("coverage_high", 1) < 1 - result.cell.alpha


def _is_estimated(result: Result) -> bool:
    return "estimated_coverage" in result.metrics and "coverage" not in result.metrics


def to_csv(results: list[Result]) -> str:
    rows = [result.row() | {"error": result.error} for result in results]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([list(rows[0]), *(map(_inert, row.values()) for row in rows)])
    return text.getvalue()


def _inert(value: Any) -> Any:
    """Keep a spreadsheet from running a name as a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value
