"""Coverage and set size as severity changes: over a sweep of corruptions, and rolling along a stream."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from statistics import fmean

from matplotlib.figure import Figure

from eacp.experiment.results import Result, short_names, shorten
from eacp.report.figures.canvas import COVERAGE, SIZE, Axis, Chart, Panel, Series, of_method, plot
from eacp.report.figures.tradeoff import bar_notes
from eacp.report.grouping import any_on_the_fly, by_case, by_method, by_model, grouped, having, mean_of, source_of

AXES = {"coverage": COVERAGE, "mean_size": SIZE}
# More windows than this are averaged with their neighbours, or the lines would be a blur.
MOST_POINTS = 100
MOST_OPEN_STREAMS = 2


def severity_charts(results: list[Result]) -> Iterator[Chart]:
    """For each data set and α: the means over corruptions, then each model's corruptions apart."""
    corrupted = [result for result in having("coverage", results) if result.corruption and result.severity]
    sweeps = grouped(corrupted, lambda result: (source_of(result), result.cell.alpha))
    for (source, alpha), sweep in sweeps.items():
        # A line from one corruption to another would show no effect of severity.
        if len({(each.corruption, each.severity) for each in sweep}) == len({each.corruption for each in sweep}):
            continue
        models, corruptions = by_model(sweep), {result.corruption for result in sweep}
        names = short_names(list(models), 36)
        tag = f" alpha {alpha:g} {source}" * (len(sweeps) > 1)
        subject = f"mean over {len(corruptions)} corruptions" if len(corruptions) > 1 else sweep[0].corruption
        where = f"{shorten(source, 50)}, α = {alpha:g}"
        groups = {names[model]: of_model for model, of_model in models.items()}
        for metric, name in (("coverage", "coverage"), ("mean_size", "size")):
            title = f"{AXES[metric].label.capitalize()} against severity: {subject} ({where})"
            yield Chart(f"{name}-against-severity{tag}", title, partial(_sweep, groups, metric), name == "size")
        for model, of_model in models.items() if len(corruptions) > 1 else ():
            draw = partial(_sweep, grouped(of_model, lambda result: str(result.corruption)), "coverage")
            title = f"Coverage on each corruption ({names[model]}, {where})"
            yield Chart(f"coverage-by-corruption {model}{tag}", title, draw, len(models) > 1)


def _sweep(groups: dict[str, list[Result]], metric: str) -> Figure:
    results = [result for group in groups.values() for result in group]
    columns, size = (5, (2.15, 1.9)) if len(groups) > 9 else (4, (2.7, 2.7)) if len(groups) == 4 else (3, (3.5, 2.9))
    # A mean over corruptions has no deviation that we know, as they share their calibration halves.
    has_bars = all(len({result.corruption for result in group}) == 1 for group in groups.values())
    x, panels = Axis("severity", ticks=tuple(sorted({result.severity for result in results}))), []
    for title, group in groups.items():
        series = []
        for method, own in by_method(group).items():
            points = [
                (severity, mean_of(metric, step) or 0, 0, has_bars * step[0].metrics.get(f"{metric}_sd", 0))
                for severity, step in sorted(grouped(own, lambda result: result.severity).items())
            ]
            series.append(of_method(method, own[0].sees_labels, points, 0.7 if columns == 5 else 1))
        target = 1 - group[0].cell.alpha if metric == "coverage" else None
        panels.append(Panel(title, series, x, AXES[metric], target, any_on_the_fly(group)))
    return plot(panels, bar_notes(results) * has_bars, columns, size)


def stream_charts(results: list[Result]) -> Iterator[Chart]:
    streams = by_case(result for result in results if result.series)
    several_models, several_alphas = (len({key[at] for key in streams}) > 1 for at in (0, 2))
    for number, ((model, shift, alpha), stream) in enumerate(streams.items()):
        name = f"stream {shift}" + f" {model}" * several_models + f" alpha {alpha:g}" * several_alphas
        title = f"{shorten(shift, 70)} ({shorten(model, 40)}, α = {alpha:g})"
        yield Chart(name, title, partial(_stream, stream), folded=number >= MOST_OPEN_STREAMS)


def _stream(results: list[Result]) -> Figure:
    first, x = results[0], Axis("images seen")
    spans = _spans(first.series["severity"])
    panels: list[Panel] = []
    step, longest = max(1, len(spans) // 8), max(map(len, spans))

    def points(result: Result, name: str) -> list[list[float]]:
        return [[fmean(result.series[each][at] for at in span) for each in ("images", name)] for span in spans]

    for name, y in (("coverage", Axis("rolling coverage")), ("mean_size", Axis("rolling set size", log=None))):
        # Staggered, so that one method's markers do not hide another's.
        series = [
            of_method(
                each.cell.method, each.sees_labels, points(each, name), markevery=(at * step // len(results), step)
            )
            for at, each in enumerate(results)
            if name in each.series
        ]
        title = "" if panels else first.cell.shift + " (no labels)" * (name != "coverage")
        target = 1 - first.cell.alpha if name == "coverage" else None
        panels += [Panel(title, series, x, y, target, first.on_the_fly)] * bool(series)
    steps = Series("", {"color": "#888888", "drawstyle": "steps-mid"}, points(first, "severity"))
    panels.append(Panel("", [steps], x, Axis("severity", ticks=(1, 3, 5))))
    figure = plot(panels, [f"each point is the mean of up to {longest} windows"] * (longest > 1), 1, (10.5, 1.8))
    if grid := figure.axes[0].get_gridspec():
        grid.set_height_ratios([3] * (len(panels) - 1) + [1])
    figure.subplots_adjust(hspace=0.2)
    return figure


def _spans(severities: list[float]) -> list[list[int]]:
    """The windows behind each point. None crosses a change of severity, which would hide a quick schedule's dips."""
    most = math.ceil(len(severities) / MOST_POINTS)
    steady = [list(run) for _, run in groupby(range(len(severities)), key=severities.__getitem__)]
    return [run[start : start + most] for run in steady for start in range(0, len(run), most)]
