"""Coverage and set size as severity changes: over a sweep of corruptions, and rolling along a stream."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from statistics import fmean

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from eacp.experiment.results import Result, short_names, shorten
from eacp.report.figures import canvas
from eacp.report.grouping import by_case, by_method, by_model, grouped, having, mean_of, source_of

LABELS = {"coverage": "coverage", "mean_size": "mean set size"}
# More windows than this are averaged with their neighbours, or the lines would be a blur.
MOST_POINTS = 100
MOST_OPEN_STREAMS = 2


def severity_charts(results: list[Result]) -> Iterator[canvas.Chart]:
    """For each data set and α: the means over corruptions, then each model's corruptions apart."""
    corrupted = [result for result in having("coverage", results) if result.corruption and result.severity]
    sweeps = grouped(corrupted, lambda result: (source_of(result), result.cell.alpha))
    details = []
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
            title = f"{LABELS[metric].capitalize()} against severity: {subject} ({where})"
            yield canvas.Chart(f"{name}-against-severity{tag}", title, partial(_sweep, groups, metric), name == "size")
        for model, of_model in models.items() if len(corruptions) > 1 else ():
            draw = partial(_sweep, grouped(of_model, lambda result: str(result.corruption)), "coverage")
            title = f"Coverage on each corruption ({names[model]}, {where})"
            details.append(canvas.Chart(f"coverage-by-corruption {model}{tag}", title, draw, len(models) > 1))
    yield from details


def _sweep(groups: dict[str, list[Result]], metric: str) -> Figure:
    results = [result for group in groups.values() for result in group]
    legend = canvas.method_legend(results, lines=True) + canvas.TARGET_KEY * (metric == "coverage")
    columns, size = (5, (2.15, 1.9)) if len(groups) > 9 else (4, (2.7, 2.7)) if len(groups) == 4 else (3, (3.5, 2.9))
    # A mean over corruptions has no deviation that we know, as they share their calibration halves.
    is_mean = any(len({result.corruption for result in group}) > 1 for group in groups.values())
    error_bars = not is_mean and bool(having(f"{metric}_sd", results))
    notes = canvas.notes_on(results, error_bars=error_bars)
    figure, axes = canvas.panels(len(groups), legend, notes, columns=columns, size=size)
    for panel, (title, group) in zip(axes, groups.items(), strict=True):
        for method, of_method in by_method(group).items():
            steps = dict(sorted(grouped(of_method, lambda result: result.severity).items()))
            means = [mean_of(metric, step) or 0 for step in steps.values()]
            look = canvas.line_look(method, of_method[0].sees_labels)
            panel.plot(list(steps), means, **look | {"markersize": look["markersize"] * (0.7 if columns == 5 else 1)})
            if error_bars:
                spread = [step[0].metrics.get(f"{metric}_sd", 0) for step in steps.values()]
                panel.errorbar(list(steps), means, spread, fmt="none", ecolor=look["color"], elinewidth=0.9)
        if metric == "coverage":
            panel.axhline(1 - group[0].cell.alpha, **canvas.TARGET_LINE)
        panel.set_xticks(sorted({result.severity for result in results}))
        canvas.set_title(panel, title + " †" * canvas.any_on_the_fly(group))
    canvas.share_range(axes, "y", log=False if metric == "coverage" else None)
    canvas.label_edges(axes, "severity", LABELS[metric])
    return figure


def stream_charts(results: list[Result]) -> Iterator[canvas.Chart]:
    streams = by_case(result for result in results if result.series)
    several_models, several_alphas = (len({key[at] for key in streams}) > 1 for at in (0, 2))
    for number, ((model, shift, alpha), stream) in enumerate(streams.items()):
        name = f"stream {shift}" + f" {model}" * several_models + f" alpha {alpha:g}" * several_alphas
        title = f"{shorten(shift, 70)} ({shorten(model, 40)}, α = {alpha:g})"
        yield canvas.Chart(name, title, partial(_stream, stream), folded=number >= MOST_OPEN_STREAMS)


def _stream(results: list[Result]) -> Figure:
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
