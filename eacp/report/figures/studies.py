"""A figure for each study. Colours that tell β or shifts apart avoid the methods' palette."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter

from matplotlib import colormaps
from matplotlib.figure import Figure

from eacp.experiment.results import StudyRow, short_names, shorten
from eacp.report.figures.canvas import COVERAGE, TARGET_LINE, Axis, Chart, Look, Panel, Series, of_method, plot
from eacp.report.grouping import grouped
from eacp.report.marks import DRAWS_NOTE
from eacp.report.tables.studies import UNCERTAINTIES

MARKERS = "s^Dv<>PX*p"
INK, RED = "#222222", "#CC3311"


def labels_charts(rows: list[StudyRow]) -> Iterator[Chart]:
    for alpha, own in grouped(rows, itemgetter("alpha")).items():
        title = f"Coverage and set size against the number of labels, at α = {alpha:g}"
        yield from by_shift(f"labels alpha {alpha:g}", title, own, _labels, [f"bars: {DRAWS_NOTE}"], most=4)


def beta_charts(rows: list[StudyRow]) -> Iterator[Chart]:
    for power, own in grouped(rows, itemgetter("power")).items():
        title = f"Coverage of ECP with power {power:g} against its target, for each β"
        yield from by_shift(f"beta power {power:g}", title, own, _beta, [])


def scaling_charts(rows: list[StudyRow]) -> Iterator[Chart]:
    return by_shift("scaling", "τ_D / τ_test against the entropy quantile u", rows, _scaling, [])


def temperature_charts(rows: list[StudyRow]) -> Iterator[Chart]:
    for alpha, own in grouped(rows, itemgetter("alpha")).items():
        title = f"Coverage and ECE against temperature, at α = {alpha:g}"
        yield from by_shift(f"temperature alpha {alpha:g}", title, own, _temperature, [], most=4)


def uncertainty_charts(rows: list[StudyRow]) -> Iterator[Chart]:
    for number, (model, own) in enumerate(grouped(rows, itemgetter("model")).items()):
        title = f"Uncertainty against the true label's score, each a mean over a shift ({shorten(model, 40)})"
        yield Chart(f"uncertainty {model}", title, partial(_uncertainty, own), number > 0)


def by_shift(
    name: str,
    title: str,
    rows: list[StudyRow],
    panels_of: Callable[[str, list[StudyRow]], list[Panel]],
    notes: list[str],
    most: int = 12,
) -> Iterator[Chart]:
    """A panel, or a column of them, for each shift, with at most so many shifts in a figure."""

    def draw(shifts: list[list[StudyRow]]) -> Figure:
        names = short_names([own[0]["shift"] for own in shifts], 30)
        columns = [
            [panel._replace(on_the_fly=own[0]["on_the_fly"]) for panel in panels_of(names[own[0]["shift"]], own)]
            for own in shifts
        ]
        panels = [panel for row in zip(*columns, strict=True) for panel in row]
        return plot(panels, notes, len(shifts), (2.8, 2.4)) if len(panels) > len(shifts) else plot(panels, notes)

    for number, (model, of_model) in enumerate(grouped(rows, itemgetter("model")).items()):
        shifts = list(grouped(of_model, itemgetter("shift")).values())
        for start in range(0, len(shifts), most):
            part = f", part {start // most + 1}" * (len(shifts) > most)
            drawing = partial(draw, shifts[start : start + most])
            yield Chart(f"{name} {model}{part}", f"{title} ({shorten(model, 40)}{part})", drawing, number + start > 0)


def _labels(shift: str, rows: list[StudyRow]) -> list[Panel]:
    """A method without a budget is a level line: it has no labels, or all."""
    budgets = tuple(sorted({row["budget"] for row in rows} - {0})) or (1,)
    lines, ends = (
        grouped(sorted(rows, key=itemgetter("budget")), itemgetter("method")),
        (budgets[0] / 1.3, budgets[-1] * 1.3),
    )

    def series(name: str) -> Iterator[Series]:
        for method, line in lines.items():
            if line[0]["budget"]:
                yield of_method(method, False, ((row["budget"], row[name], 0, row[f"{name}_sd"]) for row in line))
            else:
                level = of_method(method, line[0]["sees_labels"], ((end, line[0][name]) for end in ends))
                yield level._replace(label=level.label + " (no labels)" * (not line[0]["sees_labels"]))

    x = Axis("labels", log=True, ticks=budgets)
    return [
        Panel(shift, [*series("coverage")], x, COVERAGE, 1 - rows[0]["alpha"]),
        Panel("", [*series("mean_size")], x, Axis("mean set size", is_shared=False)),
    ]


def _beta(shift: str, rows: list[StudyRow]) -> list[Panel]:
    """Where a fixed β meets the target, one row belongs to both lines."""
    fixed, point, series = (
        sorted({row["beta"] for row in rows if not row["matched"]}),
        itemgetter("target", "coverage"),
        [],
    )
    for number, beta in enumerate(fixed):
        colour = colormaps["cividis"](0.9 - 0.7 * number / max(len(fixed) - 1, 1))
        look = {"color": colour, "marker": MARKERS[number % len(MARKERS)], "markersize": 4.5, "linewidth": 0.9}
        series.append(Series(f"β = {beta:g}", look, sorted(point(row) for row in rows if row["beta"] == beta)))
    bold = {"color": INK, "marker": "o", "markersize": 5, "linewidth": 1.8, "zorder": 3}
    series.append(Series("β = 1 − α", bold, sorted(point(row) for row in rows if row["matched"])))
    series.append(Series("target", TARGET_LINE, sorted({(row["target"], row["target"]) for row in rows})))
    return [Panel(shift, series, Axis("target coverage, 1 − α"), COVERAGE)]


def _scaling(shift: str, rows: list[StudyRow]) -> list[Panel]:
    point, slope, intercept = itemgetter("entropy_quantile", "ratio"), rows[0]["slope"], rows[0]["intercept"]
    drawable = [row for row in rows if all(0 < (value or 0) < math.inf for value in point(row))]
    used, unused = ([point(row) for row in drawable if bool(row["fitted"]) == wanted] for wanted in (True, False))
    ends = [min(used)[0], max(used)[0]] if used and slope is not None else []
    dot: Look = {"color": INK, "marker": "o", "markersize": 4, "linestyle": ""}
    series = [
        Series("left out of the fit", dot | {"markerfacecolor": "none", "color": "#888888"}, unused),
        Series("one α", dot, used),
        Series("fit", {"color": RED}, [(end, math.exp(intercept + slope * math.log(end))) for end in ends]),
    ]
    x, y = (Axis(label, log=True, is_shared=False) for label in ("entropy quantile u", "τ_D / τ_test"))
    return [Panel(f"{shift}\n" + ("no fit" if slope is None else f"slope {slope:.2f}"), series, x, y)]


def _temperature(shift: str, rows: list[StudyRow]) -> list[Panel]:
    lines = grouped(sorted(rows, key=itemgetter("temperature")), itemgetter("method", "sees_labels"))
    coverage, ece = (
        [of_method(method, sees, map(itemgetter("temperature", name), line)) for (method, sees), line in lines.items()]
        for name in ("coverage", "ece")
    )
    x = Axis("temperature")
    return [Panel(shift, coverage, x, COVERAGE, 1 - rows[0]["alpha"]), Panel("", ece, x, Axis("ECE"))]


def _uncertainty(rows: list[StudyRow]) -> Figure:
    """Corruptions are dots, darker as they grow more severe; any other shift has a shape of its own."""
    others = short_names([row["shift"] for row in rows if not row["severity"]], 28)

    def label(row: StudyRow) -> str:
        if row["severity"]:
            return f"severity {row['severity']}" + " †" * bool(row["on_the_fly"])
        return others[row["shift"]] if len(others) <= len(MARKERS) else "other shifts"

    def series(measure: str) -> Iterator[Series]:
        for at, (name, own) in enumerate(grouped(sorted(rows, key=lambda row: row["severity"] or 0), label).items()):
            look: Look = {"color": RED, "marker": MARKERS[at % len(MARKERS)], "markersize": 7, "zorder": 3}
            if severity := own[0]["severity"]:
                look = {"color": colormaps["Blues"](0.25 + 0.15 * severity), "marker": "o", "markersize": 5}
            yield Series(name, look | {"linestyle": ""}, [(row[measure], row["true_score"]) for row in own])

    y, on_the_fly = Axis("true label's score"), any(row["on_the_fly"] for row in rows)
    return plot([Panel("", [*series(each)], Axis(x), y, None, on_the_fly) for each, x in UNCERTAINTIES.items()])
