"""Coverage against set size: for each method, and for models of several sizes."""

from collections.abc import Iterator
from functools import partial

from matplotlib.figure import Figure

from eacp.experiment.results import Result, short_names, shorten
from eacp.report.figures.canvas import COVERAGE, SIZE, TARGET_LINE, Axis, Chart, Panel, Series, of_method, plot
from eacp.report.grouping import (
    any_on_the_fly,
    by_case,
    by_method,
    by_model,
    distinct,
    grouped,
    having,
    mean_of,
    source_of,
)
from eacp.report.marks import spread_note

COVERAGE_AGAINST_SIZE = "coverage-against-size"
MOST_PANELS, MOST_LARGE_MARKERS = 12, 20
# How far under the target the enlarged panel reaches.
NEAR = 0.07


def tradeoff_charts(results: list[Result]) -> Iterator[Chart]:
    if measured := having("coverage", results):
        title = "Coverage against set size: on the target line, further left is better"
        yield Chart(COVERAGE_AGAINST_SIZE, title, partial(_tradeoff, measured))


def bar_notes(results: list[Result]) -> list[str]:
    return distinct(f"bars: {spread_note(result)}" for result in having("coverage_sd", results))


def _tradeoff(results: list[Result]) -> Figure:
    """A panel for each model, shift and α; or, where those are many, for each model and α."""
    apart = len(by_case(results)) <= MOST_PANELS
    groups = grouped(results, lambda each: (each.cell.alpha, each.cell.model, each.cell.shift if apart else ""))
    models, shifts = short_names([*by_model(results)], 32), short_names([each.cell.shift for each in results], 40)
    # On the range of a hard shift, the points of a mild one would be a single blot.
    x, y = (axis._replace(is_shared=not apart) for axis in (SIZE, COVERAGE))
    panels = []
    for (alpha, model, _), group in groups.items():
        count = len(by_case(group))
        subject = shifts[group[0].cell.shift] if count == 1 else f"{count} shifts"
        scale, opacity = (0.65, 0.7) if count > MOST_LARGE_MARKERS else (1.25, 1)
        series = [
            of_method(method, own[0].sees_labels, map(_point, own), scale, linestyle="", alpha=opacity)
            for method, own in by_method(group).items()
        ]
        title = f"{subject}\n{models[model]}, α = {alpha:g}"
        panels.append(Panel(title, series, x, y, 1 - alpha, any_on_the_fly(group)))
    return plot(panels, bar_notes(results))


def _point(result: Result) -> list[float]:
    return [result.metrics.get(name, 0) for name in ("mean_size", "coverage", "mean_size_sd", "coverage_sd")]


def architecture_charts(results: list[Result], parameters: dict[str, int]) -> Iterator[Chart]:
    """Only shifts that several models ran on compare them."""
    shifts = grouped(having("coverage", results), lambda result: (result.cell.shift, result.cell.alpha))
    shared = [result for group in shifts.values() if len(by_model(group)) > 1 for result in group]
    alphas = grouped(shared, lambda result: result.cell.alpha)
    for alpha, group in alphas.items():
        tag, count = f" alpha {alpha:g}" * (len(alphas) > 1), len(by_model(group))
        # Else a model that failed on a hard shift would look the better for it.
        cases = grouped(group, lambda result: (result.cell.shift, result.cell.column)).values()
        if common := [result for case in cases if len(case) == count for result in case]:
            title = f"Each model's means over the shifts that all models ran on (α = {alpha:g})"
            yield Chart(f"architectures-by-model{tag}", title, partial(_by_model, common, parameters))
        corrupted = sorted((result for result in group if result.severity), key=lambda result: result.severity)
        severities = grouped(corrupted, lambda result: f"severity {result.severity}")
        title = f"A marker for each model, method and shift (α = {alpha:g})"
        title += "; a corruption is the mean over its severities" * (len(severities) > 1)
        yield Chart(f"architectures{tag}", title, partial(_overall, group, parameters))
        if len(severities) > 1:
            draw = partial(_by_severity, severities, parameters)
            yield Chart(f"architectures-by-severity{tag}", f"The same at each severity (α = {alpha:g})", draw, True)


def _by_model(results: list[Result], parameters: dict[str, int]) -> Figure:
    labels, methods, panels = _model_labels(results, parameters), by_method(results), []
    for metric, axis in (("coverage", COVERAGE), ("mean_size", SIZE)):
        series = []
        for number, (method, own) in enumerate(methods.items()):
            # Staggered, so that one method's markers do not hide another's.
            offset, models = 0.5 * ((number + 0.5) / len(methods) - 0.5), by_model(own)
            points = [(mean_of(metric, models[model]) or 0, row + offset) for row, model in enumerate(labels)]
            series.append(of_method(method, own[0].sees_labels, points, linestyle=""))
        panels.append(
            Panel("", [*series, Series("target", TARGET_LINE)], axis, Axis(""), None, any_on_the_fly(results))
        )
    figure = plot(panels, size=(5.25, 1.2 + 0.35 * len(labels)))
    figure.subplots_adjust(left=0.03 + 0.0075 * max(map(len, labels.values())), wspace=0.08)
    figure.axes[0].set(yticks=range(len(labels)), yticklabels=[*labels.values()], ylim=(len(labels) - 0.5, -0.5))
    figure.axes[0].axvline(1 - results[0].cell.alpha, **TARGET_LINE)
    figure.axes[1].tick_params(labelleft=False)
    return figure


def _overall(results: list[Result], parameters: dict[str, int]) -> Figure:
    whole = _models_panel("all", results, parameters)._replace(x=SIZE._replace(is_shared=False))
    floor = 1 - results[0].cell.alpha - NEAR
    near = [each._replace(points=[point for point in each.points if point[1] >= floor]) for each in whole.series]
    title, y = f"enlarged: coverage of {floor:.2f} or more", COVERAGE._replace(is_shared=False)
    return plot([whole, whole._replace(title=title, series=near, y=y)], size=(5.25, 4))


def _by_severity(severities: dict[str, list[Result]], parameters: dict[str, int]) -> Figure:
    return plot([_models_panel(title, group, parameters, 0.7) for title, group in severities.items()])


def _models_panel(title: str, results: list[Result], parameters: dict[str, int], scale: float = 1) -> Panel:
    """A marker's area grows with its model's parameters."""
    markers, keys = [], []
    for model, label in _model_labels(results, parameters).items():
        count = parameters.get(model)
        size = scale * (0.4 + 1.1 * (count / max(parameters.values())) ** 0.5 if count else 0.8)
        keys += [Series(label, {"marker": "o", "markersize": 6 * size, "color": "#888", "linestyle": ""})] * bool(count)
        for method, own in by_method(by_model(results)[model]).items():
            shifts = grouped(own, lambda result: (source_of(result), result.corruption)).values()
            means = ([mean_of(name, each) or 0 for name in ("mean_size", "coverage")] for each in shifts)
            markers.append(of_method(method, own[0].sees_labels, means, size, linestyle="", alpha=0.75))
    return Panel(title, markers + keys, SIZE, COVERAGE, 1 - results[0].cell.alpha, any_on_the_fly(results))


def _model_labels(results: list[Result], parameters: dict[str, int]) -> dict[str, str]:
    """From the smallest model to the largest."""
    names = short_names(sorted(by_model(results), key=lambda model: parameters.get(model, 0)), 36)
    millions = {model: f" ({count / 1e6:,.{0 if count >= 1e7 else 2}f}M)" for model, count in parameters.items()}
    return {model: shorten(name, 48) + millions.get(model, "") for model, name in names.items()}
