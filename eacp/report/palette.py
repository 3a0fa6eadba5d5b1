"""A method's colour and shape, which depend on its name alone and so are the same in every run."""

import re
import zlib
from typing import NamedTuple

Marker = str | tuple[int, int, int]


class Style(NamedTuple):
    colour: str
    marker: Marker


# Okabe and Ito's colours, then Paul Tol's. No reader tells 24 colours apart, so each rule has its own shape as well.
RULES = {
    "splitcp": Style("#D55E00", "o"),
    "naive": Style("#CC79A7", "v"),
    "ecp1": Style("#56B4E9", "s"),
    "ecp2": Style("#0072B2", "D"),
    "oracle": Style("#000000", "*"),
    "aps": Style("#DDCC77", "<"),
    "raps": Style("#222255", ">"),
    "rc": Style("#95211B", "P"),
    "wcp": Style("#90C987", "X"),
    "qtc": Style("#521A13", "p"),
    "mass": Style("#225522", "d"),
    "auto": Style("#994455", "^"),
    "saocp": Style("#AA3377", (3, 1, 0)),
    "dtaci": Style("#004488", (4, 1, 0)),
    "magl": Style("#663333", (4, 1, 45)),
    "magl-d": Style("#C3A8D1", (6, 1, 0)),
    "magdis": Style("#117733", "h"),
}
ADAPTER_COLOURS = {"bn": "#332288", "tent": "#882255", "eta": "#E69F00", "eata": "#EECC66", "guard": "#BBBBBB"}
PAPER_COLOURS = {"eta+ecp1": "#999933", "eta+ecp2": "#009E73"}
SPARE_COLOURS = ("#4477AA", "#EE6677", "#228833", "#997700", "#6F4C9B", "#EE99AA", "#44AA99", "#CC3311", "#555555")


def style_of(method: str) -> Style:
    """The shape tells the rule. The colour tells the adapter, or the rule where there is none."""
    spelled_out = f"{method}+splitcp" if method in ADAPTER_COLOURS else re.sub(r"^eacp(?=\d)", "eta+ecp", method)
    adapter, _, rule = spelled_out.removeprefix("none+").rpartition("+")
    style = RULES.get(rule) or _drawn_by_lot(rule)
    if not adapter:
        return style
    colour = PAPER_COLOURS.get(spelled_out) or ADAPTER_COLOURS.get(adapter) or _drawn_by_lot(adapter).colour
    return Style(colour, style.marker)


def _drawn_by_lot(name: str) -> Style:
    # Not hash(), which changes from one process to the next.
    lot = zlib.crc32(name.encode(errors="replace"))
    return Style(SPARE_COLOURS[lot % len(SPARE_COLOURS)], list(RULES.values())[lot % len(RULES)].marker)
