"""Coverage against set size: for each method, against the oracle's sets, and for models of several sizes."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eacp.experiment.results import Result, short_names, shorten
from eacp.report.figures import canvas
from eacp.report.grouping import by_case, by_method, by_model, grouped, having, mean_of, source_of
from eacp.report.marks import Standing, standing_of

COVERAGE_AGAINST_SIZE = "coverage-against-size"
MOST_PANELS = 12
# How far under the target the enlarged panel reaches.
NEAR = 0.07


def tradeoff_charts(results: list[Result]) -> Iterator[canvas.Chart]:
    if measured := having("coverage", results):
        title = "Coverage against set size: on the target line, further left is better"
        yield canvas.Chart(COVERAGE_AGAINST_SIZE, title, partial(_tradeoff, measured))


def oracle_charts(compared: list[Result]) -> Iterator[canvas.Chart]:
    """None for a single case, of which the table says it all."""
    others = [result for result in having("oracle_size", compared) if result.cell.method != "oracle"]
    if len(by_case(others)) > 1:
        title = "Set size against the oracle's: only a full marker reached the target, so that small sets are a gain"
        yield canvas.Chart("size-against-oracle", title, partial(_against_oracle, others))


def _tradeoff(results: list[Result]) -> Figure:
    """A panel for each model, shift and α; or, where those are many, for each model and α."""
    apart = len(by_case(results)) <= MOST_PANELS
    groups = grouped(results, lambda each: (each.cell.alpha, each.cell.model, each.cell.shift if apart else ""))
    models = short_names(list(by_model(results)), 32)
    shifts = short_names([result.cell.shift for result in results], 40)
    legend = canvas.method_legend(results) + canvas.TARGET_KEY
    notes = canvas.notes_on(results, error_bars=bool(having("coverage_sd", results)))
    figure, axes = canvas.panels(len(groups), legend, notes, title_lines=2)
    for panel, ((alpha, model, _), group) in zip(axes, groups.items(), strict=True):
        for method, points in by_method(group).items():
            _plot_method(panel, method, points)
        panel.axhline(1 - alpha, **canvas.TARGET_LINE)
        count = len(by_case(group))
        subject = shifts[group[0].cell.shift] if count == 1 else f"{count} shifts"
        canvas.set_title(panel, subject + " †" * canvas.any_on_the_fly(group), f"{models[model]}, α = {alpha:g}")
    # On the range of a hard shift, the points of a mild one would be a single blot.
    for sharing in [[panel] for panel in axes] if apart else [axes]:
        canvas.share_range(sharing, "x", log=None)
        canvas.share_range(sharing, "y")
    canvas.label_edges(axes, "mean set size", "coverage")
    return figure


def _plot_method(panel: Axes, method: str, points: list[Result]) -> None:
    look = canvas.point_look(method)
    crowded = len(points) > 20
    look |= {"markersize": look["markersize"] * (0.65 if crowded else 1.25), "alpha": 0.7 if crowded else 1}
    sizes, coverages = ([point.metrics[name] for point in points] for name in ("mean_size", "coverage"))
    panel.plot(sizes, coverages, **look)
    if having("coverage_sd", points):
        across, up = ([point.metrics.get(name, 0) for point in points] for name in ("mean_size_sd", "coverage_sd"))
        # A bar that reached a size of 0 would rule out the log scale.
        left = [min(deviation, 0.9 * size) for deviation, size in zip(across, sizes, strict=True)]
        panel.errorbar(sizes, coverages, up, [left, across], fmt="none", ecolor=look["color"], elinewidth=0.9)


def _against_oracle(results: list[Result]) -> Figure:
    """A panel for each method, as the points of one would hide another's."""
    methods = by_method(results)
    fills = {Standing.REACHED: "full", Standing.TOO_FEW_ROWS: "left", Standing.FALLS_SHORT: "none"}
    key = {"marker": "o", "color": "#444444", "linestyle": ""}
    legend = [("as large as the oracle's", canvas.TARGET_LINE)]
    legend += [(standing.value, key | {"fillstyle": fill}) for standing, fill in fills.items()]
    figure, axes = canvas.panels(len(methods), legend, canvas.notes_on(results), columns=5, size=(2.2, 2.2))
    ends = [extreme(result.metrics["oracle_size"] for result in results) for extreme in (min, max)]
    for panel, (method, of_method) in zip(axes, methods.items(), strict=True):
        for standing, points in grouped(of_method, standing_of).items():
            look = canvas.point_look(method)
            look |= {"markeredgewidth": 0.8, "fillstyle": fills.get(standing, "none")}
            look |= {"markersize": 3, "alpha": 0.6} if len(of_method) > 40 else {}
            panel.plot(*([each.metrics[name] for each in points] for name in ("oracle_size", "mean_size")), **look)
        panel.plot([0.8 * ends[0], 1.25 * ends[1]], [0.8 * ends[0], 1.25 * ends[1]], **canvas.TARGET_LINE)
        label = canvas.method_label(method, of_method[0].sees_labels)
        canvas.set_title(panel, label + " †" * canvas.any_on_the_fly(of_method))
    canvas.share_range(axes, "x", log=True)
    canvas.share_range(axes, "y", log=True)
    canvas.label_edges(axes, "the oracle's set size", "mean set size")
    return figure


def architecture_charts(results: list[Result], parameters: dict[str, int]) -> Iterator[canvas.Chart]:
    """Larger models get larger markers. Only shifts that several models ran on compare them."""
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
    groups = grouped(results, lambda result: (result.cell.shift, result.cell.column))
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
    _plot_models(whole, _means(results), scales, results[0].cell.alpha)
    floor = 1 - results[0].cell.alpha - NEAR
    near = [point for point in _means(results) if point.metrics["coverage"] >= floor]
    _plot_models(enlarged, near, scales, results[0].cell.alpha)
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
        _plot_models(panel, group, {model: 0.7 * scale for model, scale in scales.items()}, group[0].cell.alpha)
        canvas.set_title(panel, f"severity {severity}" + " †" * canvas.any_on_the_fly(group))
    canvas.share_range(axes, "x", log=None)
    canvas.share_range(axes, "y")
    canvas.label_edges(axes, "mean set size", "coverage")
    return figure


def _means(results: list[Result]) -> list[Result]:
    groups = grouped(results, lambda each: (each.cell.model, each.cell.column, source_of(each), each.corruption))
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


def _plot_models(panel: Axes, points: list[Result], scales: dict[str, float], alpha: float) -> None:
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
