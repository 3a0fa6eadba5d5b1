"""What all figures share: panels, legend, scales, and saving."""

import io
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from eacp.experiment.results import Result, shorten, split_column
from eacp.report.grouping import distinct, having
from eacp.report.marks import Mark, spread_note
from eacp.report.palette import style_of

Legend = list[tuple[str, dict[str, Any]]]
TARGET_LINE: dict[str, Any] = {"color": "#444444", "linestyle": ":", "linewidth": 1.2}
TARGET_KEY: Legend = [("target", TARGET_LINE)]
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


def panels(
    count: int,
    legend: Legend,
    notes: Sequence[str],
    *,
    columns: int = 3,
    size: tuple[float, float] = (3.5, 2.9),
    title_lines: int = 1,
) -> tuple[Figure, list[Axes]]:
    """Rows of panels under one legend. Margins are fixed, in inches, as a layout engine doubles the time to draw."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    width = max(6.0, size[0] * columns)
    legend_columns = _legend_columns([label for label, _ in legend], width)
    title = 0.08 + LINE * title_lines
    top = 0.15 + 0.2 * math.ceil(len(legend) / legend_columns) + title
    left, right, bottom, beside, between = 0.75, 0.2, 0.5 + LINE * len(notes), 0.55, 0.35 + title
    panel_width = (width - left - right - (columns - 1) * beside) / columns
    panel_height = size[1] - 0.45
    height = top + rows * panel_height + (rows - 1) * between + bottom
    figure = Figure(figsize=(width, height), dpi=SCREEN_DPI)
    figure.subplots_adjust(left=left / width, right=1 - right / width, wspace=beside / panel_width)
    figure.subplots_adjust(bottom=bottom / height, top=1 - top / height, hspace=between / panel_height)
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for panel in axes:
        panel.grid(alpha=0.2)
        panel.spines[["top", "right"]].set_visible(False)
    # Labels given apart from their handles are kept even if they start with an underscore.
    handles, labels = [Line2D([], [], **look) for _, look in legend], [label for label, _ in legend]
    figure.legend(handles, labels, loc="upper center", ncols=legend_columns, frameon=False, columnspacing=1.2)
    if notes:
        figure.text(0.5, 0.05 / height, "\n".join(notes), ha="center", va="bottom", fontsize="small", color="#555555")
    return figure, axes


def _legend_columns(labels: list[str], width: float) -> int:
    """As many as fit. matplotlib fills a legend column by column, and each is as wide as its longest label."""
    for rows in range(1, len(labels)):
        columns = np.array_split([len(label) for label in labels], math.ceil(len(labels) / rows))
        if sum(0.52 + 0.075 * column.max() for column in columns) <= width:
            return len(columns)
    return 1


def point_look(method: str) -> dict[str, Any]:
    colour, marker = style_of(method)
    # Stars and our own shapes have less ink than the others.
    size = 9.0 if marker == "*" or isinstance(marker, tuple) else 6
    if budget := split_column(method)[1]:
        size *= min(max((budget / 50) ** 0.25, 0.6), 1.6)
    return {"color": colour, "marker": marker, "markersize": size, "markeredgewidth": 0, "linestyle": ""}


def line_look(method: str, sees_labels: bool) -> dict[str, Any]:
    return point_look(method) | {"linestyle": "--" if sees_labels else "-", "linewidth": 1.3}


def method_label(method: str, sees_labels: bool) -> str:
    name, budget = split_column(method)
    return shorten(name, 32) + " (sees labels)" * sees_labels + f" ({budget} labels)" * bool(budget)


def method_legend(results: Iterable[Result], *, lines: bool = False) -> Legend:
    methods = {result.cell.column: result.sees_labels for result in results}
    return [
        (method_label(method, sees), line_look(method, sees) if lines else point_look(method))
        for method, sees in methods.items()
    ]


def notes_on(results: list[Result], *, error_bars: bool = False) -> list[str]:
    spreads = distinct(f"bars: {spread_note(result)}" for result in having("coverage_sd", results))
    return spreads * error_bars + [Mark.ON_THE_FLY.note] * any_on_the_fly(results)


def any_on_the_fly(results: Iterable[Result]) -> bool:
    return any(result.on_the_fly for result in results)


def set_title(panel: Axes, *lines: str) -> None:
    """A line too long for its panel loses its middle."""
    most = int((panel.bbox.width / SCREEN_DPI + 0.45) / 0.07)
    fitted = (line if len(line) <= most else f"{line[: most // 3]}…{line[most // 3 + 1 - most :]}" for line in lines)
    # A given height spares matplotlib the search for one.
    panel.set_title("\n".join(fitted), fontsize="medium", y=1)


def share_range(axes: Sequence[Axes], side: Literal["x", "y"], *, log: bool | None = False) -> None:
    """Give panels one range. With ``log=None`` the scale is logarithmic if the values span enough for it."""
    spans = [getattr(panel.dataLim, f"interval{side}") for panel in axes]
    ends = [float(end) for span in spans for end in span if math.isfinite(end)] or [1.0]
    low, high = min(ends), max(ends)
    log = low > 0 and (high > 8 * low if log is None else log)
    margin = 0.06 * (high - low) or 0.05 * abs(high) or 0.05
    factor = max((high / low) ** 0.06, 1.05) if log else 1
    for panel in axes:
        limits = (low / factor, high * factor) if log else (low - margin, high + margin)
        axis = getattr(panel, f"{side}axis")
        if log:
            panel.set(**{f"{side}scale": "log"})
            steps = (1,) if high > 300 * low else (1, 3) if high > 30 * low else (1, 2, 5)
            axis.set_major_locator(LogLocator(subs=steps) if high > 5 * low else MaxNLocator(4))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_locator(NullLocator())
        panel.set(**{f"{side}lim": limits})


def label_edges(axes: Sequence[Axes], x: str, y: str) -> None:
    for number, panel in enumerate(axes):
        place = panel.get_subplotspec()
        if place is not None:
            has_one_below = number + place.get_gridspec().ncols < len(axes)
            panel.set(xlabel="" if has_one_below else x, ylabel=y if place.is_first_col() else "")
