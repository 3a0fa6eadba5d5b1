"""A method's colour and shape, which follow from its name and so are the same in every run.

A new rule or adapter needs no entry here: it draws a spare colour and shape that no other has.
"""

import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeVar

from eacp.adaptation import ADAPTERS, FROZEN
from eacp.conformal.rules import RULES
from eacp.errors import InputError
from eacp.experiment.results import split_column
from eacp.predict.method import parse_method

Marker = str | tuple[int, int, int] | tuple[tuple[int, int], ...]
Spare = TypeVar("Spare")


class Style(NamedTuple):
    colour: str
    marker: Marker


# Okabe and Ito's colours, then Paul Tol's. No reader tells 24 colours apart, so each rule has its own shape as well.
RULE_STYLES = {
    "splitcp": Style("#D55E00", "o"),
    "naive": Style("#CC79A7", "v"),
    "ecp1": Style("#56B4E9", "s"),
    "ecp2": Style("#0072B2", "D"),
    "oracle": Style("#000000", "*"),
    "aps": Style("#DDCC77", "<"),
    "raps": Style("#222255", ">"),
    "rc": Style("#95211B", "P"),
    "wcp": Style("#90C987", "X"),
    "qtc": Style("#DD0044", "p"),
    "mass": Style("#225522", "d"),
    "auto": Style("#EE66FF", "^"),
    "certified": Style("#8833EE", ((-5, 0), (-1, -4), (6, 3), (4, 5), (-1, 0), (-3, 2), (-5, 0))),  # a tick
    "saocp": Style("#AA3377", (3, 1, 0)),
    "dtaci": Style("#004488", (4, 1, 0)),
    "magl": Style("#663333", (4, 1, 45)),
    "magl-d": Style("#C3A8D1", (6, 1, 0)),
    "magdis": Style("#117733", "h"),
}
ADAPTER_COLOURS = {"bn": "#332288", "tent": "#882255", "eta": "#E69F00", "eata": "#EECC66", "guard": "#BBBBBB"}
PAPER_COLOURS = {"eta+ecp1": "#999933", "eta+ecp2": "#009E73"}
SPARE_COLOURS = ("#4477AA", "#EE6677", "#228833", "#997700", "#6F4C9B", "#EE99AA", "#44AA99", "#CC3311", "#555555")
LEAST_BRIGHTNESS = 85
SPARE_MARKERS: Sequence[Marker] = (
    ((-3, -4), (3, -4), (-3, 4), (3, 4), (-3, -4)),  # an hourglass
    ((-4, -3), (-4, 3), (4, -3), (4, 3), (-4, -3)),  # a bow tie
    ((-3, -1), (3, -1), (3, 1), (-3, 1), (-3, -1)),  # a wide bar
    ((-1, -3), (1, -3), (1, 3), (-1, 3), (-1, -3)),  # a tall bar
    ((-4, -3), (-1, -3), (4, 3), (1, 3), (-4, -3)),  # a slash
    ((-4, 3), (-1, 3), (4, -3), (1, -3), (-4, 3)),  # a backslash
    (10, 1, 0),  # a sun
)


def style_of(method: str) -> Style:
    """The shape tells the rule. The colour tells the adapter, or the rule where there is none."""
    adapter, rule = _parts(split_column(method)[0])
    new_rules = [name for name in RULES if name not in RULE_STYLES]
    new = [*(name for name in ADAPTERS if name not in ADAPTER_COLOURS), *new_rules]
    style = RULE_STYLES.get(rule) or Style(_draw(rule, new, SPARE_COLOURS), _draw(rule, new_rules, SPARE_MARKERS))
    if adapter == FROZEN:
        return style
    colour = PAPER_COLOURS.get(f"{adapter}+{rule}") or ADAPTER_COLOURS.get(adapter)
    return Style(colour or _draw(adapter, new, SPARE_COLOURS), style.marker)


def colour_on_any_ground(method: str) -> str:
    """Lightened if it would vanish in a dark theme."""
    channels = bytes.fromhex(style_of(method).colour[1:])
    lift = max(0, LEAST_BRIGHTNESS - round(0.3 * channels[0] + 0.59 * channels[1] + 0.11 * channels[2]))
    return "#" + bytes(min(255, each + lift) for each in channels).hex().upper()


def _parts(method: str) -> tuple[str, str]:
    try:
        parsed = parse_method(method)
    except InputError:  # stored results may name a plug-in that is not loaded
        adapter, _, rule = method.rpartition("+")
        return adapter or FROZEN, rule
    return parsed.adapter, parsed.rule.name


def _draw(name: str, registered: Iterable[str], spares: Sequence[Spare]) -> Spare:
    """By lot, passing over those that earlier names drew while any is left."""
    drawn: dict[str, Spare] = {}
    for each in [*registered, name]:
        # Not hash(), which changes from one process to the next.
        lot = zlib.crc32(each.encode(errors="replace")) % len(spares)
        free = (spare for spare in [*spares[lot:], *spares[:lot]] if spare not in drawn.values())
        drawn.setdefault(each, next(free, spares[lot]))
    return drawn[name]
