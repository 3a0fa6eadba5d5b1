"""MLflow's UI: the addresses of its pages, how to open them, and a saved view of the results."""

import base64
import json
import os
import shlex
import time
import zlib
from typing import Any
from urllib.parse import urlsplit

from tasks.console import command_for, without_secrets
from tasks.services.status import LOOPBACK, MLFLOW_PORT, Status, is_up
from tasks.tracking.location import tracking_uri

RESULTS_VIEW = "eacp-results"
PARAMS, METRICS = ("model", "shift", "method", "alpha"), ("coverage", "mean_size", "accuracy", "estimated_coverage")


def how_to_open(page: str) -> list[str]:
    """The command that serves the UI, if one is needed, and the address of the page."""
    uri = without_secrets(tracking_uri())
    if uri.startswith("http") or (is_up() and Status.last().serves_mlflow):
        return [page]
    store = shlex.quote(uri) if uri == tracking_uri() else '"$MLFLOW_TRACKING_URI"'
    parts = urlsplit(page)
    command = f"{command_for('mlflow')} ui --backend-store-uri {store}" + f" --port {parts.port}" * (
        parts.port != MLFLOW_PORT
    )
    quiet = f"MLFLOW_DISABLE_TELEMETRY={os.environ.get('MLFLOW_DISABLE_TELEMETRY', 'true')}"
    local = parts._replace(netloc=f"{LOOPBACK}:{parts.port}").geturl()
    return [f"{quiet} {command}", f"(or, with Prefect's dashboard too: {command_for('eacp')} up)", f"then open {local}"]


def run_address(experiment_id: str, place: str = "") -> str:
    """The page of an experiment's runs, or one below it."""
    uri = without_secrets(tracking_uri())
    # Left to itself, the UI opens on its pages for language models.
    page = f"experiments/{experiment_id}/runs/{place}".rstrip("/") + "?workflowType=machine_learning"
    return f"{uri.rstrip('/') if uri.startswith('http') else Status.last().own_mlflow}/#/{page}"


def results_address(experiment_id: str) -> str:
    return f"{run_address(experiment_id)}&viewStateShareKey={RESULTS_VIEW}"


def view_tags() -> dict[str, str]:
    """The view, in the form in which the UI saves its own. Without it the UI shows no metric, and folds each grid."""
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
