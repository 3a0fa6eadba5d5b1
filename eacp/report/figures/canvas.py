"""A figure as plain data, in panels of series, and the one function that draws it."""

import io
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from eacp.experiment.results import shorten, split_column
from eacp.report.marks import Mark
from eacp.report.palette import style_of

Look = dict[str, Any]
TARGET_LINE: Look = {"color": "#444444", "linestyle": ":", "linewidth": 1.2}
SCREEN_DPI = 130
# The height of a line of text, in inches.
LINE = 0.15
# A dollar sign in a name is text, not the start of a formula. Journals refuse the default Type 3 fonts.
STYLE: dict[Any, Any] = {"text.parse_math": False, "text.usetex": False, "font.size": 9, "pdf.fonttype": 42}


@dataclass(frozen=True)
class Chart:
    """A figure that is drawn only when asked for."""

    name: str
    title: str
    draw: Callable[[], Figure]
    folded: bool = False

    @cached_property
    def png(self) -> bytes:
        return self.render("png")[0]

    def render(self, *formats: str, dpi: int = SCREEN_DPI) -> list[bytes]:
        files = [io.BytesIO() for _ in formats]
        with matplotlib.rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")
            figure = self.draw()
            for file, kind in zip(files, formats, strict=True):
                figure.savefig(file, format=kind, dpi=dpi)
        return [file.getvalue() for file in files]


class Series(NamedTuple):
    label: str
    """For the legend, unless it is empty."""
    look: Look
    points: Sequence[Sequence[float]] = ()
    """Each is x and y, and perhaps a deviation of each, for its bars."""


class Axis(NamedTuple):
    label: str
    log: bool | None = False
    """With None, if the values span enough for it."""
    is_shared: bool = True
    ticks: tuple[float, ...] = ()


class Panel(NamedTuple):
    title: str
    series: list[Series]
    x: Axis
    y: Axis
    target: float | None = None
    on_the_fly: bool = False
    target_label: str = "target"


COVERAGE, SIZE = Axis("coverage"), Axis("mean set size", log=None)


def of_method(
    method: str, sees_labels: bool, points: Iterable[Sequence[float]], scale: float = 1, **look: Any
) -> Series:
    """A line, unless ``look`` says otherwise."""
    (colour, marker), (name, budget) = style_of(method), split_column(method)
    # Stars and our own shapes have less ink than the others.
    size = scale * (9 if marker == "*" or isinstance(marker, tuple) else 6)
    size *= min(max((budget / 50) ** 0.25, 0.6), 1.6) if budget else 1
    own = {"color": colour, "marker": marker, "markersize": size, "markeredgewidth": 0}
    line = {"linestyle": "--" if sees_labels else "-", "linewidth": 1.3}
    label = shorten(name, 32) + " (sees labels)" * sees_labels + f" ({budget} labels)" * bool(budget)
    return Series(label, own | line | look, list(points))


def plot(
    panels: list[Panel], notes: Sequence[str] = (), columns: int = 3, size: tuple[float, float] = (3.5, 2.9)
) -> Figure:
    """Rows of panels under one legend. Those with the same axis share its range."""
    legend = {each.label: each.look for panel in panels for each in panel.series if each.label}
    legend |= {panel.target_label: TARGET_LINE for panel in panels if panel.target is not None}
    notes = [*notes, *[Mark.ON_THE_FLY.note] * any(panel.on_the_fly for panel in panels)]
    columns = math.ceil(len(panels) / math.ceil(len(panels) / columns))
    figure = _lay_out(panels, legend, notes, columns, size)
    sharing: dict[tuple[str, Axis, int | None], list[Axes]] = {}
    for number, (axes, panel) in enumerate(zip(figure.axes, panels, strict=True)):
        _draw(axes, panel)
        has_one_below = number + columns < len(panels)
        axes.set(xlabel=panel.x.label * (not has_one_below), ylabel=panel.y.label * (number % columns == 0))
        for side, axis in (("x", panel.x), ("y", panel.y)):
            sharing.setdefault((side, axis, None if axis.is_shared else number), []).append(axes)
    for (side, axis, _), group in sharing.items():
        _scale(group, side, axis)
    return figure


def _lay_out(
    panels: list[Panel], legend: dict[str, Look], notes: list[str], columns: int, size: tuple[float, float]
) -> Figure:
    """Margins are fixed, in inches, as a layout engine doubles the time to draw."""
    rows, width = math.ceil(len(panels) / columns), max(6.0, size[0] * columns)
    legend_columns = _legend_columns([*legend], width)
    title = 0.08 + LINE * max(len(panel.title.splitlines()) for panel in panels)
    top = 0.15 + 0.2 * math.ceil(len(legend) / legend_columns) + title
    left, right, bottom, beside, between = 0.75, 0.2, 0.5 + LINE * len(notes), 0.55, 0.35 + title
    panel_width, panel_height = (width - left - right - (columns - 1) * beside) / columns, size[1] - 0.45
    height = top + rows * panel_height + (rows - 1) * between + bottom
    figure = Figure(figsize=(width, height), dpi=SCREEN_DPI)
    figure.subplots_adjust(left=left / width, right=1 - right / width, wspace=beside / panel_width)
    figure.subplots_adjust(bottom=bottom / height, top=1 - top / height, hspace=between / panel_height)
    for number in range(len(panels)):
        figure.add_subplot(rows, columns, number + 1)
    # Labels given apart from their handles are kept even if they start with an underscore.
    handles = [Line2D([], [], **look) for look in legend.values()]
    figure.legend(handles, [*legend], loc="upper center", ncols=legend_columns, frameon=False, columnspacing=1.2)
    figure.text(0.5, 0.05 / height, "\n".join(notes), ha="center", va="bottom", fontsize="small", color="#555555")
    return figure


def _legend_columns(labels: list[str], width: float) -> int:
    """As many as fit. matplotlib fills a legend column by column, and each is as wide as its longest label."""
    for rows in range(1, len(labels)):
        columns = np.array_split([len(label) for label in labels], math.ceil(len(labels) / rows))
        if sum(0.52 + 0.075 * column.max() for column in columns) <= width:
            return len(columns)
    return 1


def _draw(axes: Axes, panel: Panel) -> None:
    axes.grid(alpha=0.2)
    axes.spines[["top", "right"]].set_visible(False)
    for _, look, points in (each for each in panel.series if each.points):
        x, y, *deviations = np.array(points, float).T
        axes.plot(x, y, **look)
        if np.any(deviations):
            # A bar that reached 0 would rule out the log scale.
            across = [np.minimum(deviations[0], 0.9 * x), deviations[0]]
            axes.errorbar(x, y, deviations[1], across, fmt="none", ecolor=look["color"], elinewidth=0.9)
    if panel.target is not None:
        axes.axhline(panel.target, **TARGET_LINE)
    # A line too long for its panel loses its middle.
    most, lines = int((axes.bbox.width / SCREEN_DPI + 0.45) / 0.07), panel.title.split("\n")
    lines[0] += " †" * (panel.on_the_fly and bool(panel.title))
    fitted = (line if len(line) <= most else f"{line[: most // 3]}…{line[most // 3 + 1 - most :]}" for line in lines)
    axes.set_title("\n".join(fitted), fontsize="medium", y=1)  # a given height spares matplotlib the search for one


def _scale(group: list[Axes], side: str, axis: Axis) -> None:
    ends = [end for axes in group for end in getattr(axes.dataLim, f"interval{side}") if math.isfinite(end)] or [0]
    first, low, high, ticker = group[0], min(ends), max(ends), getattr(group[0], f"{side}axis")
    if low > 0 and (high > 8 * low if axis.log is None else axis.log):
        for axes in group:  # sharing an axis does not pass on its transform
            axes.set(**{f"{side}scale": "log"})
        steps = (1,) if high > 300 * low else (1, 3) if high > 30 * low else (1, 2, 5)
        ticker.set(major_locator=LogLocator(subs=steps) if high > 5 * low else MaxNLocator(4))
        ticker.set(major_formatter="{x:g}", minor_locator=NullLocator())
    if axis.ticks:
        ticker.set_ticks(axis.ticks)
    for other in group[1:]:
        getattr(other, f"share{side}")(first)
    first.set(**{f"autoscale{side}_on": True})
    first.autoscale_view()
