"""Coverage against set size."""

import itertools

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter

from eacp.results import Result, short_names

# Okabe and Ito's colours, then Tol's, which colour-blind readers can tell apart.
METHOD_COLOURS = {
    "splitcp": "#D55E00",
    "naive": "#CC79A7",
    "ecp1": "#56B4E9",
    "ecp2": "#0072B2",
    "eta": "#E69F00",
    "eacp1": "#999933",
    "eacp2": "#009E73",
    "oracle": "#000000",
}
SPARE_COLOURS = ("#882255", "#332288", "#44AA99", "#AA4499", "#DDCC77", "#888888")
MARKERS = "os^Dv<>PX*"


# A dollar sign in a name is text, not the start of a formula.
@matplotlib.rc_context({"text.parse_math": False})
def coverage_against_size(results: list[Result]) -> Figure | None:
    """A panel for each model and α, a colour for each method, a shape for each shift. None without labels."""
    measured = [result for result in results if "coverage" in result.metrics]
    if not measured:
        return None
    models, shifts, methods, alphas = (
        list(dict.fromkeys(getattr(result.cell, name) for result in measured))
        for name in ("model", "shift", "method", "alpha")
    )
    titles, labels = short_names(models, 32), short_names(shifts, 32)
    spare = itertools.cycle(SPARE_COLOURS)
    colours = {method: METHOD_COLOURS.get(method) or next(spare) for method in methods}
    markers = dict(zip(shifts, MARKERS, strict=False)) if len(shifts) <= len(MARKERS) else {}

    size = (2.8 + 4.4 * len(models), 0.6 + 3.6 * len(alphas))
    figure = Figure(figsize=size, dpi=130, layout="constrained")
    panels = figure.subplots(len(alphas), len(models), sharex=True, sharey=True, squeeze=False)
    for result in measured:
        cell = result.cell
        panels[alphas.index(cell.alpha), models.index(cell.model)].plot(
            result.metrics["mean_size"],
            result.metrics["coverage"],
            marker=markers.get(cell.shift, "o"),
            color=colours[cell.method],
            markersize=8,
            markeredgecolor="white",
            markeredgewidth=0.6,
        )
    for panel, (alpha, model) in zip(panels.flat, itertools.product(alphas, models), strict=True):
        _dress(panel, f"{titles[model]}, α = {alpha:g}", 1 - alpha)

    seeing = {result.cell.method for result in measured if result.sees_labels}
    entries = [
        *((method + " (sees labels)" * (method in seeing), "o", colour) for method, colour in colours.items()),
        *((labels[shift], marker, "grey") for shift, marker in markers.items()),
    ]
    handles = [Line2D([], [], marker=marker, color=colour, linestyle="") for _, marker, colour in entries]
    figure.legend(
        [*handles, Line2D([], [], color="grey", linestyle="--")],
        [*(label for label, _, _ in entries), "target"],
        loc="outside right center",
        frameon=False,
        fontsize="small",
    )
    return figure


def _dress(panel: Axes, title: str, target: float) -> None:
    panel.axhline(target, color="grey", linestyle="--", linewidth=1, zorder=1)
    panel.set(xscale="log", xlabel="mean set size", ylabel="coverage")
    panel.set_title(title, fontsize="medium")
    panel.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    panel.xaxis.set_major_formatter("{x:g}")
    panel.xaxis.set_minor_formatter(NullFormatter())
    panel.grid(alpha=0.2)
    panel.spines[["top", "right"]].set_visible(False)
    panel.label_outer()
