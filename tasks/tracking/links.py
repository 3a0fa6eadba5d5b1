"""The pages of MLflow's UI, and how to open them."""

import os
import shlex
from urllib.parse import urlsplit

from tasks.addresses import command_for, without_secrets
from tasks.services.status import LOOPBACK, MLFLOW_PORT, Status, is_up
from tasks.tracking.store import tracking_uri
from tasks.tracking.views import RESULTS_VIEW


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
