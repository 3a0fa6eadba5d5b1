"""Error against the share accepted, for each shift, with the limit and where triage stopped."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from eacp.adaptation import FROZEN
from eacp.conformal.arrays import Ints
from eacp.experiment.measures.accepting import CURVE_POINTS
from eacp.experiment.results import StudyRow
from eacp.report.decisions import basis_of
from eacp.report.figures.canvas import Axis, Chart, Look, Panel, Series
from eacp.report.figures.studies import INK, MARKERS, RED, by_shift
from eacp.report.grouping import applying
from eacp.report.palette import style_of


def error_charts(curves: list[StudyRow], triage: list[StudyRow]) -> Iterator[Chart]:
    drawn = {(row["model"], row["shift"]) for row in curves}
    points = [row for row in triage if (row["model"], row["shift"]) in drawn]
    budgets = sorted({row["budget"] for row in points} - {0})
    notes = {
        "Lines: the top class's measured error, from the surest row down. They promise nothing of other rows.": True,
        "Dashes span rows that are equally sure, among which no cut can fall.": any(len(_ties(row)) for row in curves),
        "Without labels, the limit holds only if nothing has shifted.": points,
        "Labels mend predictions, so their points can lie below the line. Bars: ± over the draws.": budgets,
        "A point at the origin accepted nothing.": any(not row["accepted_share"] for row in points),
    }
    title = "Error against the share accepted"
    return by_shift("error accepted", title, curves + points, partial(_errors, budgets), applying(notes))


def _errors(budgets: list[int], shift: str, rows: list[StudyRow]) -> list[Panel]:
    series = [each for row in rows for each in (_curve(row) if "wrong" in row else [_point(row, budgets)])]
    x, y = Axis("share accepted"), Axis("error among the accepted")
    return [Panel(shift, series, x, y, rows[-1].get("max_error"), target_label="limit")]


def _ties(curve: StudyRow) -> Ints:
    """The points before which far more rows lie than usual."""
    accepted = curve["accepted"]
    return np.flatnonzero(np.diff(accepted, prepend=0) > 3 * math.ceil(accepted[-1] / CURVE_POINTS))


def _curve(curve: StudyRow) -> Iterator[Series]:
    adapter, accepted, ties = curve["adapter"], np.array(curve["accepted"]), _ties(curve)
    points = np.column_stack([accepted / accepted[-1], curve["wrong"] / accepted])
    label, colour = ("the model", INK) if adapter == FROZEN else (f"with {adapter}", style_of(adapter).colour)
    yield Series(label, {"color": colour, "linewidth": 1.3}, np.insert(points, ties, np.nan, axis=0).tolist())
    for end in ties:
        dashes = {
            "color": colour,
            "linewidth": 0.8,
            "linestyle": "--",
            "marker": ".",
            "markevery": [0, 1] if end else [1],
        }
        yield Series("", dashes, [points[end - 1] if end else (0, points[0, 1]), points[end]])


def _point(row: StudyRow, budgets: list[int]) -> Series:
    """Hollow where it has no guarantee."""
    look: Look = {"color": RED, "marker": "o", "markerfacecolor": "none", "markersize": 9, "markeredgewidth": 1.4}
    if row["budget"]:
        marker = MARKERS[budgets.index(row["budget"]) % len(MARKERS)]
        look = {"color": style_of(f"{row['adapter']}+certified").colour, "marker": marker}
    point = (row["accepted_share"], row.get("accepted_error") or 0, row.get("accepted_share_sd") or 0, 0)
    return Series(f"triage: {basis_of(row)}", look | {"linestyle": "", "zorder": 4}, [point])
