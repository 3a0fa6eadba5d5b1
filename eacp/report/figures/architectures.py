"""Several models on the same shifts, with larger markers for larger models."""

from collections.abc import Iterator
from functools import partial

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eacp.report.figures import canvas
from eacp.report.grouping import by_method, by_model, grouped, having, mean_of, source_of
from eacp.results import Result, short_names

# How far under the target the enlarged panel reaches.
NEAR = 0.07


def architecture_charts(results: list[Result], parameters: dict[str, int]) -> Iterator[canvas.Chart]:
    """Only shifts that several models ran on compare them."""
    shifts = grouped(having("coverage", results), lambda result: (result.cell.shift, result.cell.alpha))
    shared = [result for group in shifts.values() if len(by_model(group)) > 1 for result in group]
    alphas = grouped(shared, lambda result: result.cell.alpha)
    for alpha, group in alphas.items():
        tag = f" alpha {alpha:g}" * (len(alphas) > 1)
        severities = dict(sorted(grouped(group, lambda result: result.severity).items()))
        severities.pop(0, None)
        title = f"A marker for each model, method and shift (α = {alpha:g})"
        title += "; a corruption is the mean over its severities" * (len(severities) > 1)
        yield canvas.Chart(f"architectures{tag}", title, partial(_overall, group, parameters))
        if len(severities) > 1:
            title = f"The same at each severity (α = {alpha:g})"
            yield canvas.Chart(f"architectures-by-severity{tag}", title, partial(_by_severity, severities, parameters))


def _overall(results: list[Result], parameters: dict[str, int]) -> Figure:
    scales, legend = _scales(results, parameters)
    on_the_fly = canvas.any_on_the_fly(results)
    figure, (whole, enlarged) = canvas.panels(2, legend, size=(5.25, 4), on_the_fly=on_the_fly)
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
    figure, axes = canvas.panels(len(severities), legend, on_the_fly=canvas.any_on_the_fly(results))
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
    names = short_names(list(counts), 24)
    sizes = [
        (
            f"{names[model][-40:]}: " + (f"{counts[model] / 1e6:.3g}M" if counts[model] else "size unknown"),
            {"marker": "o", "markersize": 6 * scales[model], "color": "#888888", "linestyle": ""},
        )
        for model in sorted(counts, key=counts.__getitem__)
    ]
    return scales, canvas.method_legend(results) + canvas.TARGET_KEY + sizes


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
