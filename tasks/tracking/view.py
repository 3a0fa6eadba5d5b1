"""The saved view Results, in the form in which MLflow's UI saves its own. Without it the UI shows no metric."""

import base64
import json
import time
import zlib
from contextlib import suppress
from typing import Any

from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

from eacp.experiment.results import Result
from tasks.tracking.ui import RESULTS_VIEW

TAG, PACKED = f"mlflow.sharedViewState.{RESULTS_VIEW}", "deflate;"
PARAMS = ("model", "shift", "method", "alpha")
METRICS = ("coverage", "target", "mean_size", "accuracy", "estimated_coverage")
RUN_NAME = "attributes.`Run Name`"
COLUMNS = {name: f"metrics.`{name}`" for name in METRICS} | {name: f"params.`{name}`" for name in PARAMS}
LETTER_PIXELS, MOST_PIXELS = 7.0, 600
GAP = "coverage_minus_target"
SECTION = {"uuid": "eacp", "name": "Coverage: the target is at 0", "display": True, "columns": 2}


def fit_view(client: MlflowClient, experiment_id: str, results: list[Result]) -> None:
    """Make the view, or widen it for these results. One that a user has saved over is left alone."""
    before = _unpack(client.get_experiment(experiment_id).tags.get(TAG))
    has_severity = any(result.severity for result in results) or before.get("hasSeverity", False)
    widths = {key: max(width, before.get("columnWidths", {}).get(key, 0)) for key, width in _widths(results).items()}
    state = {
        "searchFilter": "metrics.n > 0",
        # Only when it sorts by time does the UI fold children away.
        "orderByKey": COLUMNS["shift"],
        "orderByAsc": True,
        "selectedColumns": [*COLUMNS.values()],
        # The UI heeds a width only for a column that is in this order.
        "columnOrder": [*widths],
        "columnWidths": widths,
        "runsHiddenMode": "SHOW_ALL",
        "compareRunCharts": _charts(has_severity),
        "compareRunSections": [SECTION | {"isReordered": True}],
        "isAccordionReordered": True,
        "hasSeverity": has_severity,
    }
    if state != before and before.keys() <= state.keys():
        packed = PACKED + base64.b64encode(zlib.compress(json.dumps(state).encode())).decode()
        view = {"name": "Results", "createdAt": int(1000 * time.time()), "state": packed}
        with suppress(MlflowException):  # another run has made it at the same moment
            client.set_experiment_tag(experiment_id, TAG, json.dumps(view))


def _unpack(tag: str | None) -> dict[str, Any]:
    with suppress(ValueError, KeyError, TypeError, zlib.error):
        return dict(json.loads(zlib.decompress(base64.b64decode(json.loads(tag or "")["state"].removeprefix(PACKED)))))
    return {}


def _widths(results: list[Result]) -> dict[str, int]:
    def pixels(texts: list[str], margin: int) -> int:
        return min(MOST_PIXELS, margin + round(LETTER_PIXELS * max(map(len, texts))))

    cells = [result.cell for result in results]
    widths = {RUN_NAME: pixels(["Run Name", *map(str, cells)], 60)}
    for name, column in COLUMNS.items():
        # The UI rounds no metric.
        figures = [str(result.metrics.get(name, "")) for result in results]
        values = [str(getattr(cell, name)) for cell in cells] if name in PARAMS else figures
        widths[column] = max(pixels([name], 55), pixels([name, *values], 40))
    return widths


def _charts(has_severity: bool) -> list[dict[str, Any]]:
    """The UI draws no line for a target. So the bars start from it, and it is the 0 of the other charts."""
    across = {"mean_size": "METRIC"} | ({"severity": "PARAM"} if has_severity else {})
    up = {"key": GAP, "type": "METRIC"}
    charts: list[dict[str, Any]] = [
        {"uuid": key, "type": "SCATTER", "xaxis": {"key": key, "type": kind}, "yaxis": up}
        for key, kind in across.items()
    ]
    charts.insert(1, {"uuid": "bars", "type": "BAR", "metricKey": GAP})
    return [chart | {"metricSectionId": SECTION["uuid"]} for chart in charts]
