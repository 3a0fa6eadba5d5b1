"""MLflow's UI: the addresses of its pages, and how to open them."""

import os
import socket
import sys
from urllib.parse import urlsplit

from tasks.console import command_for, without_secrets
from tasks.services.status import LOOPBACK, MLFLOW_PORT, Status, is_up
from tasks.tracking.databricks import is_databricks, workspace_address
from tasks.tracking.location import is_local, is_server, store_to_type, tracking_uri

RESULTS_VIEW, NOTE_TAG = "eacp-results", "mlflow.note.content"


def how_to_open(page: str | None) -> list[str]:
    """The command that serves the UI, if one is needed, and the address of the page."""
    if page is None:
        return [f"in the UI of {without_secrets(tracking_uri())}"]
    if is_server() or (is_up() and Status.last().serves_mlflow):
        return [page]
    parts = urlsplit(page)
    command = f"{command_for('mlflow')} ui --backend-store-uri {store_to_type()}" + f" --port {parts.port}" * (
        parts.port != MLFLOW_PORT
    )
    name = "MLFLOW_DISABLE_TELEMETRY"
    value = os.environ.get(name, "true")
    quiet = f"$env:{name}='{value}';" if sys.platform == "win32" else f"{name}={value}"
    local = parts._replace(netloc=f"{LOOPBACK}:{parts.port}").geturl()
    return [f"{quiet} {command}", f"(or, with Prefect's dashboard too: {command_for('eacp')} up)", f"then open {local}"]


def server_address() -> str | None:
    """Where the user's server has its UI. A store that a plug-in of MLflow's reaches, such as Azure's, does not say."""
    uri = tracking_uri()
    if is_databricks(uri):
        return without_secrets(workspace_address(uri))
    return without_secrets(uri).rstrip("/") if uri.startswith("http") else None


def _ui() -> str | None:
    return server_address() if is_server() else Status.last().own_mlflow


def run_address(experiment_id: str, place: str = "") -> str | None:
    """The page of an experiment's runs, or one below it."""
    if (server := _ui()) is None:
        return None
    if is_databricks(tracking_uri()):
        return f"{server}/ml/experiments/{experiment_id}" + f"/runs/{place}" * bool(place)
    # Left to itself, the UI opens on its pages for language models.
    return f"{server}/#/experiments/{experiment_id}/runs/{place}".rstrip("/") + "?workflowType=machine_learning"


def file_address(run_id: str, name: str, *, relative: bool = False) -> str | None:
    """Where the browser downloads an artifact. On a phone, the UI has no room to show one."""
    if (server := _ui()) is None or is_databricks(tracking_uri()):
        return None
    return f"{'.' if relative else server}/get-artifact?path={name}&run_uuid={run_id}"


def results_address(experiment_id: str) -> str | None:
    page = run_address(experiment_id)
    return page and f"{page}{'&' if '?' in page else '?'}viewStateShareKey={RESULTS_VIEW}"


def link_back(flow_run: str | None) -> dict[str, str]:
    """The tag that MLflow shows as a run's description.

    A link to loopback would lead a teammate to their own machine. A server on loopback may be a tunnel to the team's.
    """
    if not flow_run:
        return {}
    note = f"[The flow run, in Prefect]({flow_run})"
    if _is_loopback(flow_run) and not is_local():
        note = f"The flow run `{flow_run.rpartition('/')[2]}`, in Prefect on `{socket.gethostname()}`"
    return {NOTE_TAG: note}


def _is_loopback(address: str) -> bool:
    host = urlsplit(address).hostname or ""
    return host in ("localhost", "::1", "0.0.0.0") or host.startswith("127.")
