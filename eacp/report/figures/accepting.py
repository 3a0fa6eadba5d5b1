"""Error against the share accepted, for each shift, with the limit and where triage stopped."""

import math
from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from eacp.adaptation import FROZEN
from eacp.conformal.arrays import Mask
from eacp.experiment.measures.accepting import CURVE_POINTS
from eacp.experiment.results import StudyRow
from eacp.report.decisions import basis_of
from eacp.report.figures import canvas
from eacp.report.figures.studies import INK, MARKERS, Panels, by_shift
from eacp.report.grouping import distinct
from eacp.report.palette import style_of

Look = dict[str, Any]


def error_charts(curves: list[StudyRow], triage: list[StudyRow], on_the_fly: set[str]) -> Iterator[canvas.Chart]:
    drawn = {(row["model"], row["shift"]) for row in curves}
    points = [row for row in triage if (row["model"], row["shift"]) in drawn]
    yield from by_shift("error accepted", "Error against the share accepted", curves + points, on_the_fly, _errors)


def _errors(groups: Panels, notes: list[str]) -> Figure:
    every = [row for rows in groups.values() for row in rows]
    points = [row for row in every if "budget" in row]
    lines = {row["adapter"]: _line_look(row["adapter"]) for row in every if "wrong" in row}
    shapes = dict(zip(sorted(distinct(row["budget"] for row in points if row["budget"])), cycle(MARKERS)))
    dots = {basis_of(row): _point_look(row, shapes.get(row["budget"])) for row in points}
    legend = [("the model" if adapter == FROZEN else f"with {adapter}", look) for adapter, look in lines.items()]
    legend += [(f"triage: {basis}", look) for basis, look in dots.items()]
    legend += [("limit", canvas.TARGET_LINE)] * bool(points)
    remarks = {
        "Lines: the top class's measured error, from the surest row down. They promise nothing of other rows.": True,
        "Dashes span rows that are equally sure, among which no cut can fall.": any(
            _ties(row).any() for row in every if "wrong" in row
        ),
        "Without labels, the limit holds only if nothing has shifted.": points,
        "Labels mend predictions, so their points can lie below the line. Bars: ± over the draws.": shapes,
        "A point at the origin accepted nothing.": any(not row["accepted_share"] for row in points),
    }
    figure, axes = canvas.panels(len(groups), legend, [*(text for text, applies in remarks.items() if applies), *notes])
    for panel, (title, rows) in zip(axes, groups.items(), strict=True):
        for row in rows:
            if "wrong" in row:
                _draw_curve(panel, row, lines[row["adapter"]])
            else:
                _draw_point(panel, row, dots[basis_of(row)])
        if points:
            panel.axhline(points[0]["max_error"], **canvas.TARGET_LINE)
        canvas.set_title(panel, title)
    top = max(0.05, *(panel.dataLim.y1 for panel in axes), *(row["max_error"] for row in points))
    for panel in axes:
        panel.set(xlim=(-0.04, 1.04), ylim=(-0.04 * top, 1.08 * top))
    canvas.label_edges(axes, "share accepted", "error among the accepted")
    return figure


def _line_look(adapter: str) -> Look:
    return {"color": INK if adapter == FROZEN else style_of(adapter).colour, "linewidth": 1.3}


def _point_look(row: StudyRow, shape: str | None) -> Look:
    """Hollow where it has no guarantee."""
    look: Look = {"linestyle": "", "markersize": 6.5, "markeredgewidth": 1.4, "marker": shape or "o"}
    if not shape:
        return look | {"color": "#CC3311", "markerfacecolor": "none", "markersize": 9}
    return look | {"color": style_of(f"{row['adapter']}+certified").colour, "markeredgewidth": 0}


def _ties(curve: StudyRow) -> Mask:
    """For each point, whether far more rows than usual lie between it and the one before."""
    accepted = curve["accepted"]
    is_far: Mask = np.diff(accepted, prepend=0) > 3 * math.ceil(accepted[-1] / CURVE_POINTS)
    return is_far


def _draw_curve(panel: Axes, curve: StudyRow, look: Look) -> None:
    accepted, ties = np.array(curve["accepted"]), np.flatnonzero(_ties(curve))
    shares, errors = accepted / accepted[-1], np.array(curve["wrong"]) / accepted
    panel.plot(np.insert(shares, ties, np.nan), np.insert(errors, ties, np.nan), **look)
    dashes: Look = {**look, "linewidth": 0.8, "linestyle": "--", "marker": "."}
    for end in ties:
        span = ([shares[end - 1] if end else 0, shares[end]], [errors[max(end - 1, 0)], errors[end]])
        panel.plot(*span, markevery=[0, 1] if end else [1], **dashes)


def _draw_point(panel: Axes, row: StudyRow, look: Look) -> None:
    share, error = row["accepted_share"], row.get("accepted_error", 0)
    if spread := row.get("accepted_share_sd"):
        panel.plot([max(share - spread, 0), min(share + spread, 1)], [error] * 2, color=look["color"], linewidth=0.8)
    panel.plot([share], [error], zorder=4, **look)
