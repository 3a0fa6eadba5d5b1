"""Several models on the same shifts, with larger markers for larger models."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eacp.experiment.results import Result, short_names, shorten
from eacp.report.figures import canvas
from eacp.report.grouping import by_method, by_model, grouped, having, mean_of, source_of

# How far under the target the enlarged panel reaches.
NEAR = 0.07


def architecture_charts(results: list[Result], parameters: dict[str, int]) -> Iterator[canvas.Chart]:
    """Only shifts that several models ran on compare them."""
    shifts = grouped(having("coverage", results), lambda result: (result.cell.shift, result.cell.alpha))
    shared = [result for group in shifts.values() if len(by_model(group)) > 1 for result in group]
    alphas = grouped(shared, lambda result: result.cell.alpha)
    for alpha, group in alphas.items():
        tag = f" alpha {alpha:g}" * (len(alphas) > 1)
        if common := _common_to_all_models(group):
            title = f"Each model's means over the shifts that all models ran on (α = {alpha:g})"
            yield canvas.Chart(f"architectures-by-model{tag}", title, partial(_by_model, common, parameters))
        severities = dict(sorted(grouped(group, lambda result: result.severity).items()))
        severities.pop(0, None)
        title = f"A marker for each model, method and shift (α = {alpha:g})"
        title += "; a corruption is the mean over its severities" * (len(severities) > 1)
        yield canvas.Chart(f"architectures{tag}", title, partial(_overall, group, parameters))
        if len(severities) > 1:
            title = f"The same at each severity (α = {alpha:g})"
            draw = partial(_by_severity, severities, parameters)
            yield canvas.Chart(f"architectures-by-severity{tag}", title, draw, folded=True)


def _common_to_all_models(results: list[Result]) -> list[Result]:
    """Else a model that failed on a hard shift would look the better for it."""
    count = len(by_model(results))
    groups = grouped(results, lambda result: (result.cell.shift, result.cell.method))
    return [result for group in groups.values() if len(group) == count for result in group]


def _by_model(results: list[Result], parameters: dict[str, int]) -> Figure:
    labels = _model_labels(results, parameters)
    legend = canvas.method_legend(results) + canvas.TARGET_KEY
    size = (5.25, 1.2 + 0.35 * len(labels))
    figure, axes = canvas.panels(2, legend, canvas.notes_on(results), size=size, title_lines=0)
    figure.subplots_adjust(left=0.03 + 0.0075 * max(map(len, labels.values())), wspace=0.08)
    methods = by_method(results)
    for panel, metric, name in zip(axes, ("coverage", "mean_size"), ("coverage", "mean set size"), strict=True):
        for number, (method, of_method) in enumerate(methods.items()):
            means = [mean_of(metric, by_model(of_method)[model]) or 0 for model in labels]
            # Staggered, so that one method's markers do not hide another's.
            heights = np.arange(len(labels)) + 0.5 * ((number + 0.5) / len(methods) - 0.5)
            panel.plot(means, heights, **canvas.point_look(method))
        panel.set(xlabel=name + " †" * canvas.any_on_the_fly(results), ylim=(len(labels) - 0.5, -0.5))
        panel.set_yticks(range(len(labels)), list(labels.values()))
    axes[0].axvline(1 - results[0].cell.alpha, **canvas.TARGET_LINE)
    axes[1].tick_params(labelleft=False)
    canvas.share_range(axes[1:], "x", log=None)
    return figure


def _overall(results: list[Result], parameters: dict[str, int]) -> Figure:
    scales, legend = _scales(results, parameters)
    on_the_fly = canvas.any_on_the_fly(results)
    figure, (whole, enlarged) = canvas.panels(2, legend, canvas.notes_on(results), size=(5.25, 4))
    _scatter(whole, _means(results), scales, results[0].cell.alpha)
    floor = 1 - results[0].cell.alpha - NEAR
    near = [point for point in _means(results) if point.metrics["coverage"] >= floor]
    _scatter(enlarged, near, scales, results[0].cell.alpha)
    for panel, title in ((whole, "all"), (enlarged, f"enlarged: coverage of {floor:.2f} or more")):
        canvas.set_title(panel, title + " †" * on_the_fly)
        canvas.share_range([panel], "x", log=None)
    canvas.label_edges([whole, enlarged], "mean set size", "coverage")
    return figure


def _by_severity(severities: dict[int, list[Result]], parameters: dict[str, int]) -> Figure:
    results = [result for group in severities.values() for result in group]
    scales, legend = _scales(results, parameters)
    figure, axes = canvas.panels(len(severities), legend, canvas.notes_on(results))
    for panel, (severity, group) in zip(axes, severities.items(), strict=True):
        _scatter(panel, group, {model: 0.7 * scale for model, scale in scales.items()}, group[0].cell.alpha)
        canvas.set_title(panel, f"severity {severity}" + " †" * canvas.any_on_the_fly(group))
    canvas.share_range(axes, "x", log=None)
    canvas.share_range(axes, "y")
    canvas.label_edges(axes, "mean set size", "coverage")
    return figure


def _means(results: list[Result]) -> list[Result]:
    groups = grouped(results, lambda each: (each.cell.model, each.cell.method, source_of(each), each.corruption))
    return [
        Result(group[0].cell, metrics={name: mean_of(name, group) or 0 for name in ("coverage", "mean_size")})
        for group in groups.values()
    ]


def _scales(results: list[Result], parameters: dict[str, int]) -> tuple[dict[str, float], canvas.Legend]:
    """A factor on each model's marker, whose area grows with its parameters, and the legend that explains it."""
    counts = {model: parameters.get(model, 0) for model in by_model(results)}
    scales = {
        model: 0.4 + 1.1 * (count / max(counts.values())) ** 0.5 if count else 0.8 for model, count in counts.items()
    }
    sizes = [
        (label, {"marker": "o", "markersize": 6 * scales[model], "color": "#888888", "linestyle": ""})
        for model, label in _model_labels(results, parameters).items()
        if counts[model]
    ]
    return scales, canvas.method_legend(results) + canvas.TARGET_KEY + sizes


def _model_labels(results: list[Result], parameters: dict[str, int]) -> dict[str, str]:
    """From the smallest model to the largest."""
    names = short_names(sorted(by_model(results), key=lambda model: parameters.get(model, 0)), 36)
    millions = {model: f" ({count / 1e6:,.{0 if count >= 1e7 else 2}f}M)" for model, count in parameters.items()}
    return {model: shorten(name, 48) + millions.get(model, "") for model, name in names.items()}


def _scatter(panel: Axes, points: list[Result], scales: dict[str, float], alpha: float) -> None:
    for method, of_method in by_method(points).items():
        look = canvas.point_look(method)
        panel.scatter(
            [point.metrics["mean_size"] for point in of_method],
            [point.metrics["coverage"] for point in of_method],
            s=[(look["markersize"] * scales[point.cell.model]) ** 2 for point in of_method],
            color=look["color"],
            marker=look["marker"],
            alpha=0.65 if len(of_method) > 20 else 0.9,
            linewidths=0,
        )
    panel.axhline(1 - alpha, **canvas.TARGET_LINE)
