"""Saved views for MLflow's UI, which otherwise shows no metric and folds each grid into its parent."""

import base64
import json
import time
import zlib
from typing import Any

RESULTS_VIEW = "eacp-results"
PARAMS, METRICS = ("model", "shift", "method", "alpha"), ("coverage", "mean_size", "accuracy", "estimated_coverage")


def view_tags() -> dict[str, str]:
    """As tags of an experiment, in the form in which the UI saves its own."""
    axes = {"size": {"key": "mean_size", "type": "METRIC"}, "severity": {"key": "severity", "type": "PARAM"}}
    charts = [
        {
            "uuid": name,
            "type": "SCATTER",
            "displayName": f"Coverage against {name}",
            "metricSectionId": "eacp",
            "xaxis": axis,
            "yaxis": {"key": "coverage", "type": "METRIC"},
        }
        for name, axis in axes.items()
    ]
    state: dict[str, Any] = {
        "searchFilter": "metrics.n > 0",
        # Only when it sorts by time does the UI fold children away.
        "orderByKey": "params.`shift`",
        "orderByAsc": True,
        "selectedColumns": [*(f"params.`{name}`" for name in PARAMS), *(f"metrics.`{name}`" for name in METRICS)],
        "columnWidths": {"attributes.`Run Name`": 340, "params.`shift`": 160},
        "runsHiddenMode": "SHOW_ALL",
        "compareRunCharts": charts,
        "compareRunSections": [
            {"uuid": "eacp", "name": "Coverage", "display": True, "isReordered": True, "columns": 2}
        ],
        "isAccordionReordered": True,
    }
    packed = "deflate;" + base64.b64encode(zlib.compress(json.dumps(state).encode())).decode()
    view = {"name": "Results", "createdAt": int(1000 * time.time()), "state": packed}
    return {f"mlflow.sharedViewState.{RESULTS_VIEW}": json.dumps(view)}
