"""Rolling coverage and set size along a stream, over its severity."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from statistics import fmean

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from eacp.experiment.results import Result, shorten
from eacp.report.figures import canvas
from eacp.report.grouping import by_case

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
    spans = _spans(first.series["severity"])
    longest = max(map(len, spans))
    notes = [f"each point is the mean of up to {longest} windows"] * (longest > 1) + canvas.notes_on(results)
    figure, axes = canvas.panels(len(labels) + 1, legend, notes, columns=1, size=(10.5, 1.8))
    *curves, severity = axes
    if grid := severity.get_gridspec():
        grid.set_height_ratios([3] * len(curves) + [1])
    figure.subplots_adjust(hspace=0.08)
    for panel, (name, label) in zip(curves, labels.items(), strict=True):
        for number, result in enumerate(result for result in results if name in result.series):
            images, values = (
                [fmean(result.series[each][at] for at in span) for span in spans] for each in ("images", name)
            )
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
    canvas.set_title(curves[0], first.cell.shift + " †" * first.on_the_fly + " (no labels)" * (not has_coverage))
    severity.fill_between(first.series["images"], first.series["severity"], step="mid", color="#BBBBBB", linewidth=0)
    severity.set(xlabel="images seen", ylabel="severity", ylim=(0, max(5, *first.series["severity"]) + 0.3))
    severity.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    severity.xaxis.set_major_formatter("{x:,.0f}")
    severity.set_xlim(0, 1.005 * first.series["images"][-1])
    figure.align_ylabels()
    return figure


def _spans(severities: list[float]) -> list[list[int]]:
    """The windows behind each point. None crosses a change of severity, which would hide a quick schedule's dips."""
    most = math.ceil(len(severities) / MOST_POINTS)
    steady = [list(run) for _, run in groupby(range(len(severities)), key=severities.__getitem__)]
    return [run[start : start + most] for run in steady for start in range(0, len(run), most)]
