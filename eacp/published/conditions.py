"""Whether a result was made as the paper's were. A setting that is missing counts as another."""

import math
from functools import cache
from typing import Any, NamedTuple

from eacp.adaptation import heeded_settings
from eacp.adaptation.settings import AdapterSettings
from eacp.data.names import DataName, parse_data
from eacp.errors import InputError
from eacp.experiment.results import Result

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


def paper_data(result: Result) -> str | None:
    """What the table of figures calls the result's data; None if data or protocol are not the paper's."""
    if result.on_the_fly or not math.isclose(result.cell.alpha, ALPHA):
        return None
    return _stream(result) if result.series else _shift(result)


def _shift(result: Result) -> str | None:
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
    adaptation = {name: value for name, value in settings.items() if name.startswith("tta_")}
    return (
        all(settings.get(name) == value for name, value in expected.items())
        and math.isclose(settings.get("beta") or 0, 1 - ALPHA)
        and settings.get("temperature") in (None, 1)
        and adaptation == _authors_adaptation(settings["adapter"], setup.test_classes)
        and _is_calibrated_on(setup.calibration, settings)
    )


def _is_calibrated_on(part: str, settings: dict[str, Any]) -> bool:
    name = _parse(str(settings.get("calibration")))
    if name is None or (str(name.part), name.view) != (part, "calibration"):
        return False
    return _is_complete(name, settings.get("n_calibration"))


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
