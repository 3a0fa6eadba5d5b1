"""The figures that Kasa et al. (2025) published, to be shown beside ours and never as ours.

published.csv spells them as printed. Where several tables hold a cell, it has the earliest, and a later one only if
that adds or disputes a figure. Tables 2, 4, 7 and 8 name no model. They are filed under those of Table 1.
"""

import csv
import math
from functools import cache
from importlib.resources import files
from operator import itemgetter
from typing import Any, NamedTuple

from eacp.adaptation import heeded_settings
from eacp.adaptation.settings import AdapterSettings
from eacp.data.names import DataName, parse_data
from eacp.errors import InputError
from eacp.experiment.results import Result
from eacp.report.grouping import grouped

FIGURES = {"coverage": "coverage", "mean_size": "mean size", "lce": "LCE", "lss": "LSS"}
METHOD = ("weights", "adapter", "rule")
DATA_NOTES = {"iwildcam/test": "The paper's text names iWildCam's test split, but its code loads val."}

Row = dict[str, str]

ALPHA = 0.1
STREAM_LENGTH = 49_920
# A half is a coin toss for each image. Fewer than one seed in 10,000 strays further than this.
MOST_DEVIATIONS = 4


class Setup(NamedTuple):
    calibration: str
    """Half of it calibrates."""
    batch_size: int
    test_classes: int
    views: tuple[str | None, ...] = (None,)
    """What may be tested on: None for the whole set, or a half."""


SETUPS = {
    "imagenet": Setup("imagenet", 64, 1000, views=("test",)),
    "imagenet-c": Setup("imagenet", 64, 1000, views=(None, "test")),
    "imagenet-v2": Setup("imagenet", 64, 1000),
    "imagenet-r": Setup("imagenet", 64, 200),
    "imagenet-a": Setup("imagenet", 64, 200),
    "iwildcam": Setup("iwildcam/id_val", 42, 182),
    "rxrx1": Setup("rxrx1/id_test", 128, 1139),
    "fmow": Setup("fmow/id_val", 128, 62),
}
PROTOCOL = {"protocol": "authors", "floor": False, "online_score": "probability"}
ON_A_SHIFT = {"quantile_over": "batch", "order": "shuffled"}
ON_A_STREAM = {"quantile_over": "online", "order": "given"}


class Published(NamedTuple):
    table: int
    coverage: float | None = None
    mean_size: float | None = None
    lce: float | None = None
    lss: float | None = None
    note: str | None = None
    """What a reader should know, such as that another table gives another figure."""


def published_for(result: Result) -> Published | None:
    """The paper's figures for this result, only if its model, data, method and protocol are the paper's."""
    if result.on_the_fly or not math.isclose(result.cell.alpha, ALPHA):
        return None
    method = tuple(map(result.settings.get, METHOD))
    if not (rows := _rows_by_method().get(method)):
        return None
    data = _stream(result) if result.series else _shift(result)
    own = [row for row in rows if row["data"] == data]
    return _merge(*own) if own else None


def read_rows() -> list[Row]:
    return list(csv.DictReader((files("eacp.report") / "published.csv").read_text(encoding="utf-8").splitlines()))


@cache
def _rows_by_method() -> dict[tuple[Any, ...], list[Row]]:
    return grouped(read_rows(), itemgetter(*METHOD))


def _merge(earliest: Row, *later: Row) -> Published:
    figures = {name: earliest[name] for name in FIGURES if earliest[name]}
    notes = [earliest["note"]]
    for row in later:
        disputed = []
        for name in filter(row.get, FIGURES):
            if name not in figures:
                figures[name] = row[name]
                notes.append(f"The {FIGURES[name]} is from Table {row['table']}.")
            elif not _agree(figures[name], row[name]):
                disputed.append(f"{FIGURES[name]} {row[name]}")
        if disputed:
            notes.append(f"Table {row['table']} gives {' and '.join(disputed)} instead.")
    notes.append(DATA_NOTES.get(earliest["data"], ""))
    coverage, mean_size, lce, lss = (float(figures[name]) if name in figures else None for name in FIGURES)
    return Published(int(earliest["table"]), coverage, mean_size, lce, lss, " ".join(filter(None, notes)) or None)


def _agree(one: str, other: str) -> bool:
    """To the digits that both show, as 23 and 23.3 do."""
    digits = min(len(figure.partition(".")[2]) for figure in (one, other))
    return round(float(one), digits) == round(float(other), digits)


def _shift(result: Result) -> str | None:
    """What the file calls the result's data; None if data or protocol are not the paper's, or a setting is missing."""
    name = _parse(result.cell.shift)
    if name is None or name.part is None or (setup := SETUPS.get(name.place)) is None:
        return None
    is_same = name.view in setup.views and _is_complete(name, result.metrics.get("n"))
    return str(name.part) if is_same and _follows(result.settings, setup, ON_A_SHIFT) else None


def _stream(result: Result) -> str | None:
    settings = result.settings
    is_same = (
        str(settings.get("stream_data")).lower() in ("imagenet-c", "imagenet-c#test")
        and settings.get("corruption", result.corruption) == "mixed"
        and result.metrics.get("n") == STREAM_LENGTH
        and _follows(settings, SETUPS["imagenet-c"], ON_A_STREAM)
    )
    return f"stream/{settings.get('schedule')}" if is_same else None


def _follows(settings: dict[str, Any], setup: Setup, choices: dict[str, str]) -> bool:
    expected = PROTOCOL | choices | {"batch_size": setup.batch_size, "test_classes": setup.test_classes}
    calibration = _parse(str(settings.get("calibration")))
    adaptation = {name: value for name, value in settings.items() if name.startswith("tta_")}
    return (
        all(settings.get(name) == value for name, value in expected.items())
        and math.isclose(settings.get("beta") or 0, 1 - ALPHA)
        and settings.get("temperature") in (None, 1)
        and adaptation == _authors_adaptation(settings["adapter"], setup.test_classes)
        and calibration is not None
        and (str(calibration.part), calibration.view) == (setup.calibration, "calibration")
        and _is_complete(calibration, settings.get("n_calibration"))
    )


def _is_complete(name: DataName, n: float | None) -> bool:
    """False for a run with a limit, and for a partial copy."""
    count = name.part.dataset.counts[name.part.name] if name.part else None
    if n is None or count is None:
        return False
    return abs(n - count / 2) <= MOST_DEVIATIONS * math.sqrt(count) / 2 if name.half else n == count


@cache
def _authors_adaptation(adapter: str, n_classes: int) -> dict[str, Any]:
    values = heeded_settings(adapter, AdapterSettings(), n_classes, "authors")
    return {f"tta_{name}": value for name, value in values.items()}


@cache
def _parse(typed: str) -> DataName | None:
    """None for a name that is not of one data set as it was published."""
    try:
        name = parse_data(typed.lower())
    except InputError:
        return None
    return None if name.corruption else name
