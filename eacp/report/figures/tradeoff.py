"""Coverage against set size, and set size against the oracle's."""

from collections.abc import Iterator
from functools import partial

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eacp.experiment.results import Result, short_names
from eacp.report.figures import canvas
from eacp.report.grouping import by_case, by_method, by_model, grouped, having
from eacp.report.marks import falls_short

MOST_PANELS = 12


def tradeoff_charts(results: list[Result]) -> Iterator[canvas.Chart]:
    if measured := having("coverage", results):
        title = "Coverage against set size: the best method is on the target line, and furthest left"
        yield canvas.Chart("coverage-against-size", title, partial(_tradeoff, measured))


def oracle_charts(compared: list[Result]) -> Iterator[canvas.Chart]:
    """None for a single case, of which the table says it all."""
    others = [result for result in having("oracle_size", compared) if result.cell.method != "oracle"]
    if len(by_case(others)) > 1:
        title = "Set size against the oracle's: a hollow marker missed the target, so its small sets are no gain"
        yield canvas.Chart("size-against-oracle", title, partial(_against_oracle, others))


def coverage_against_size(results: list[Result]) -> Figure | None:
    """A panel for each model, shift and α; or, where those are many, for each model and α. None without labels."""
    measured = having("coverage", results)
    with matplotlib.rc_context(canvas.STYLE):
        return _tradeoff(measured) if measured else None


def _tradeoff(results: list[Result]) -> Figure:
    apart = len(by_case(results)) <= MOST_PANELS
    groups = grouped(results, lambda each: (each.cell.alpha, each.cell.model, each.cell.shift if apart else ""))
    models = short_names(list(by_model(results)), 32)
    shifts = short_names([result.cell.shift for result in results], 40)
    legend = canvas.method_legend(results) + canvas.TARGET_KEY
    notes = canvas.notes_on(results, error_bars=bool(having("coverage_sd", results)))
    figure, axes = canvas.panels(len(groups), legend, notes, title_lines=2)
    for panel, ((alpha, model, _), group) in zip(axes, groups.items(), strict=True):
        for method, points in by_method(group).items():
            _scatter(panel, method, points)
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


def _scatter(panel: Axes, method: str, points: list[Result]) -> None:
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
    hollow = {"marker": "o", "color": "#444444", "markerfacecolor": "none", "linestyle": ""}
    legend = [("as large as the oracle's", canvas.TARGET_LINE), ("below the target", hollow)]
    figure, axes = canvas.panels(len(methods), legend, canvas.notes_on(results), columns=5, size=(2.2, 2.2))
    ends = [extreme(result.metrics["oracle_size"] for result in results) for extreme in (min, max)]
    for panel, (method, of_method) in zip(axes, methods.items(), strict=True):
        for short, points in grouped(of_method, falls_short).items():
            look = canvas.point_look(method)
            look |= {"markeredgewidth": 0.8, "fillstyle": "none" if short else "full"}
            look |= {"markersize": 3, "alpha": 0.6} if len(of_method) > 40 else {}
            panel.plot(*([each.metrics[name] for each in points] for name in ("oracle_size", "mean_size")), **look)
        panel.plot([0.8 * ends[0], 1.25 * ends[1]], [0.8 * ends[0], 1.25 * ends[1]], **canvas.TARGET_LINE)
        label = canvas.method_label(method, of_method[0].sees_labels)
        canvas.set_title(panel, label + " †" * canvas.any_on_the_fly(of_method))
    canvas.share_range(axes, "x", log=True)
    canvas.share_range(axes, "y", log=True)
    canvas.label_edges(axes, "the oracle's set size", "mean set size")
    return figure
