"""A figure for each study. Colours that tell β or shifts apart avoid the methods' palette."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from matplotlib import colormaps
from matplotlib.figure import Figure

from eacp.experiment.results import StudyRow, short_names, shorten
from eacp.report.figures import canvas
from eacp.report.grouping import grouped
from eacp.report.marks import DRAWS_NOTE, Mark
from eacp.report.tables.studies import UNCERTAINTIES

PANELS_IN_A_FIGURE = 12
MARKERS = "s^Dv<>PX*p"
INK = "#222222"
Panels = dict[str, list[StudyRow]]


def labels_charts(rows: list[StudyRow], on_the_fly: set[str]) -> Iterator[canvas.Chart]:
    for alpha, of_alpha in grouped(rows, lambda row: row["alpha"]).items():
        title = f"Coverage and set size against the number of labels, at α = {alpha:g}"
        yield from by_shift(f"labels alpha {alpha:g}", title, of_alpha, on_the_fly, _labels, most=5)


def beta_charts(rows: list[StudyRow], on_the_fly: set[str]) -> Iterator[canvas.Chart]:
    for power, of_power in grouped(rows, lambda row: row["power"]).items():
        title = f"Coverage of ECP with power {power:g} against its target, for each β"
        yield from by_shift(f"beta power {power:g}", title, of_power, on_the_fly, _beta)


def scaling_charts(rows: list[StudyRow], on_the_fly: set[str]) -> Iterator[canvas.Chart]:
    yield from by_shift("scaling", "τ_D / τ_test against the entropy quantile u", rows, on_the_fly, _scaling)


def temperature_charts(rows: list[StudyRow], on_the_fly: set[str]) -> Iterator[canvas.Chart]:
    for alpha, of_alpha in grouped(rows, lambda row: row["alpha"]).items():
        title = f"Coverage and ECE against temperature, at α = {alpha:g}"
        yield from by_shift(f"temperature alpha {alpha:g}", title, of_alpha, on_the_fly, _temperature, most=4)


def uncertainty_charts(rows: list[StudyRow], on_the_fly: set[str]) -> Iterator[canvas.Chart]:
    for number, (model, of_model) in enumerate(grouped(rows, lambda row: row["model"]).items()):
        title = f"Uncertainty against the true label's score, each a mean over a shift ({shorten(model, 40)})"
        yield canvas.Chart(f"uncertainty {model}", title, partial(_uncertainty, of_model, on_the_fly), number > 0)


def by_shift(
    name: str,
    title: str,
    rows: list[StudyRow],
    on_the_fly: set[str],
    draw: Callable[[Panels, list[str]], Figure],
    most: int = PANELS_IN_A_FIGURE,
) -> Iterator[canvas.Chart]:
    """A panel for each shift, in as many figures for each model as that takes."""
    for number, (model, of_model) in enumerate(grouped(rows, lambda row: row["model"]).items()):
        shifts = list(grouped(of_model, lambda row: row["shift"]).items())
        names = short_names([shift for shift, _ in shifts], 30)
        for start in range(0, len(shifts), most):
            some = shifts[start : start + most]
            groups = {names[shift] + " †" * (shift in on_the_fly): group for shift, group in some}
            part = f", part {start // most + 1}" * (len(shifts) > most)
            drawing = partial(draw, groups, [Mark.ON_THE_FLY.note] * any(shift in on_the_fly for shift, _ in some))
            yield canvas.Chart(
                f"{name} {model}{part}", f"{title} ({shorten(model, 40)}{part})", drawing, number + start > 0
            )


def _shade(number: int, count: int) -> dict[str, Any]:
    colour = colormaps["cividis"](0.9 - 0.7 * number / max(count - 1, 1))
    return {"color": colour, "marker": MARKERS[number % len(MARKERS)], "markersize": 4.5, "linewidth": 0.9}


def _labels(groups: Panels, notes: list[str]) -> Figure:
    """A method without a budget is a level line: it has no labels, or all."""
    every = [row for rows in groups.values() for row in rows]
    budgets, looks, legend = sorted({row["budget"] for row in every} - {0}), {}, []
    for method, (row, *_) in grouped(every, lambda row: row["method"]).items():
        looks[method] = canvas.line_look(method, row["sees_labels"])
        is_free = not (row["budget"] or row["sees_labels"])
        legend.append((canvas.method_label(method, row["sees_labels"]) + " (no labels)" * is_free, looks[method]))
    size = (2.4 if len(groups) > 3 else 3.5, 2.4)
    notes = [f"bars: {DRAWS_NOTE}", *notes]
    figure, axes = canvas.panels(2 * len(groups), legend + canvas.TARGET_KEY, notes, columns=len(groups), size=size)
    upper, lower, ends = axes[: len(groups)], axes[len(groups) :], [budgets[0] / 1.3, budgets[-1] * 1.3]
    for above, below, (title, rows) in zip(upper, lower, groups.items(), strict=True):
        for panel, name in ((above, "coverage"), (below, "mean_size")):
            for method, line in grouped(sorted(rows, key=lambda row: row["budget"]), lambda row: row["method"]).items():
                if line[0]["budget"]:
                    spent, means, bars = ([row[each] for row in line] for each in ("budget", name, f"{name}_sd"))
                    panel.errorbar(spent, means, bars, elinewidth=0.9, zorder=3, **looks[method])
                else:
                    panel.plot(ends, [line[0][name]] * 2, **looks[method])
            panel.set(xscale="log", xlim=(ends[0] / 1.12, ends[1] * 1.12))
            panel.set_xticks(budgets, map(str, budgets))
            panel.minorticks_off()
        above.axhline(1 - rows[0]["alpha"], **canvas.TARGET_LINE)
        below.set(xlabel="labels", ylim=(0, None))
        canvas.set_title(above, title)
    canvas.share_range(upper, "y")
    upper[0].set_ylabel("coverage")
    lower[0].set_ylabel("mean set size")
    return figure


def _beta(groups: Panels, notes: list[str]) -> Figure:
    fixed = sorted({row["beta"] for rows in groups.values() for row in rows if not row["matched"]})
    looks = {f"β = {beta:g}": _shade(number, len(fixed)) for number, beta in enumerate(fixed)}
    looks["β = 1 − α"] = {"color": INK, "marker": "o", "markersize": 5, "linewidth": 1.8, "zorder": 3}
    figure, axes = canvas.panels(len(groups), [*looks.items(), *canvas.TARGET_KEY], notes)
    for panel, (title, rows) in zip(axes, groups.items(), strict=True):
        # Where a fixed β meets the target, one row belongs to both lines.
        lines = [[row for row in rows if row["beta"] == beta] for beta in fixed]
        for line, look in zip([*lines, [row for row in rows if row["matched"]]], looks.values(), strict=True):
            coverages = dict(sorted((row["target"], row["coverage"]) for row in line))
            panel.plot(list(coverages), list(coverages.values()), **look)
        ends = [extreme(row["target"] for row in rows) for extreme in (min, max)]
        panel.plot(ends, ends, **canvas.TARGET_LINE)
        canvas.set_title(panel, title)
    canvas.share_range(axes, "y")
    canvas.label_edges(axes, "target coverage, 1 − α", "coverage")
    return figure


def _scaling(groups: Panels, notes: list[str]) -> Figure:
    dot: dict[str, Any] = {"color": INK, "marker": "o", "markersize": 4, "linestyle": ""}
    looks = {True: dot, False: dot | {"markerfacecolor": "none", "color": "#888888"}}
    line: dict[str, Any] = {"color": "#CC3311", "linewidth": 1.3}
    legend = [("one α", looks[True]), ("left out of the fit", looks[False]), ("fit", line)]
    figure, axes = canvas.panels(len(groups), legend, notes, title_lines=2)
    for panel, (title, rows) in zip(axes, groups.items(), strict=True):
        drawable = [
            row for row in rows if all(0 < (row[name] or 0) < math.inf for name in ("entropy_quantile", "ratio"))
        ]
        for fitted, points in grouped(drawable, lambda row: bool(row["fitted"])).items():
            panel.plot([row["entropy_quantile"] for row in points], [row["ratio"] for row in points], **looks[fitted])
        slope, intercept = rows[0]["slope"], rows[0]["intercept"]
        if slope is not None and (used := [row["entropy_quantile"] for row in drawable if row["fitted"]]):
            ends = [min(used), max(used)]
            panel.plot(ends, [math.exp(intercept + slope * math.log(end)) for end in ends], **line)
        canvas.set_title(panel, title, "no fit" if slope is None else f"slope {slope:.2f}")
        canvas.share_range([panel], "x", log=True)
        canvas.share_range([panel], "y", log=True)
    canvas.label_edges(axes, "entropy quantile u", "τ_D / τ_test")
    return figure


def _temperature(groups: Panels, notes: list[str]) -> Figure:
    methods = {row["method"]: row["sees_labels"] for rows in groups.values() for row in rows}
    legend = [(canvas.method_label(*each), canvas.line_look(*each)) for each in methods.items()] + canvas.TARGET_KEY
    size = (2.7 if len(groups) > 3 else 3.5, 2.4)
    figure, axes = canvas.panels(2 * len(groups), legend, notes, columns=len(groups), size=size)
    upper, lower = axes[: len(groups)], axes[len(groups) :]
    for above, below, (title, rows) in zip(upper, lower, groups.items(), strict=True):
        for method, line in grouped(
            sorted(rows, key=lambda row: row["temperature"]), lambda row: row["method"]
        ).items():
            for panel, name in ((above, "coverage"), (below, "ece")):
                look = canvas.line_look(method, methods[method])
                panel.plot([row["temperature"] for row in line], [row[name] for row in line], **look)
        above.axhline(1 - rows[0]["alpha"], **canvas.TARGET_LINE)
        below.set_xlabel("temperature")
        canvas.set_title(above, title)
    for row_of_panels, label in ((upper, "coverage"), (lower, "ECE")):
        canvas.share_range(row_of_panels, "y")
        row_of_panels[0].set_ylabel(label)
    return figure


def _uncertainty(rows: list[StudyRow], on_the_fly: set[str]) -> Figure:
    """Corruptions are dots, darker as they grow more severe; any other shift has a shape of its own."""
    others = short_names([row["shift"] for row in rows if not row["severity"]], 28)

    def label(row: StudyRow) -> str:
        if row["severity"]:
            return f"severity {row['severity']}" + " †" * (row["shift"] in on_the_fly)
        return others[row["shift"]] if len(others) <= len(MARKERS) else "other shifts"

    groups = grouped(sorted(rows, key=lambda row: row["severity"] or 0), label)
    looks: dict[str, dict[str, Any]] = {}
    for number, (name, group) in enumerate(groups.items()):
        dot = {"color": colormaps["Blues"](0.25 + 0.15 * (group[0]["severity"] or 0)), "marker": "o", "markersize": 5}
        shape = {"color": "#CC3311", "marker": MARKERS[number % len(MARKERS)], "markersize": 7, "zorder": 3}
        looks[name] = (dot if group[0]["severity"] else shape) | {"linestyle": "", "markeredgewidth": 0}
    notes = [Mark.ON_THE_FLY.note] * any(row["shift"] in on_the_fly for row in rows)
    figure, axes = canvas.panels(3, list(looks.items()), notes, title_lines=0)
    for panel, (measure, title) in zip(axes, UNCERTAINTIES.items(), strict=True):
        for name, group in groups.items():
            panel.plot([row[measure] for row in group], [row["true_score"] for row in group], **looks[name])
        panel.set_xlabel(title)
        panel.locator_params(axis="x", nbins=4)
    axes[0].set_ylabel("true label's score")
    return figure
