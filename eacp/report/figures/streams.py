"""Rolling coverage and set size along a stream, over its severity."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from eacp.report.figures import canvas
from eacp.report.grouping import by_case
from eacp.results import Result, shorten

# More windows than this are averaged with their neighbours, or the lines would be a blur.
MOST_POINTS = 100
MOST_OPEN = 2


def stream_charts(results: list[Result]) -> Iterator[canvas.Chart]:
    streams = by_case(result for result in results if result.series)
    several_models, several_alphas = (len({key[at] for key in streams}) > 1 for at in (0, 2))
    for number, ((model, shift, alpha), stream) in enumerate(streams.items()):
        name = f"stream {shift}" + f" {model}" * several_models + f" alpha {alpha:g}" * several_alphas
        title = f"{shorten(shift, 70)} ({shorten(model, 40)}, α = {alpha:g})"
        yield canvas.Chart(name, title, partial(_draw, stream), folded=number >= MOST_OPEN)


def _draw(results: list[Result]) -> Figure:
    first = results[0]
    has_coverage = any("coverage" in result.series for result in results)
    labels = {"coverage": "rolling coverage"} if has_coverage else {}
    labels["mean_size"] = "rolling set size"
    legend = canvas.method_legend(results, lines=True) + canvas.TARGET_KEY * has_coverage
    figure, axes = canvas.panels(len(labels) + 1, legend, columns=1, size=(10.5, 1.9), on_the_fly=first.on_the_fly)
    *curves, severity = axes
    if grid := severity.get_gridspec():
        grid.set_height_ratios([3] * len(curves) + [1])
    span = -(-len(first.series["images"]) // MOST_POINTS)
    for panel, (name, label) in zip(curves, labels.items(), strict=True):
        for number, result in enumerate(result for result in results if name in result.series):
            images, values = (_coarsen(result.series[each], span) for each in ("images", name))
            # Staggered, so that one method's markers do not hide another's.
            step = max(1, len(images) // 8)
            look = canvas.line_look(result.cell.method, result.sees_labels)
            panel.plot(images, values, markevery=(number * step // len(results), step), **look)
        panel.set_ylabel(label)
        panel.sharex(severity)
        panel.tick_params(labelbottom=False)
    if has_coverage:
        curves[0].axhline(1 - first.cell.alpha, **canvas.TARGET_LINE)
    canvas.share_range(curves[-1:], "y", log=None)
    notes = [f"each point is the mean of {span} windows"] * (span > 1) + ["no labels, so no coverage"] * (
        not has_coverage
    )
    title = shorten(first.cell.shift, 60) + " †" * first.on_the_fly
    curves[0].set_title("; ".join([title, *notes]), fontsize="medium")
    severity.fill_between(first.series["images"], first.series["severity"], step="mid", color="#BBBBBB", linewidth=0)
    severity.set(xlabel="images seen", ylabel="severity", ylim=(0, max(5, *first.series["severity"]) + 0.3))
    severity.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    severity.xaxis.set_major_formatter("{x:,.0f}")
    severity.margins(x=0.01)
    figure.align_ylabels()
    return figure


def _coarsen(values: list[float], span: int) -> list[float]:
    return [float(np.mean(values[start : start + span])) for start in range(0, len(values), span)]
