"""A run's files. An experiment keeps them where its maker could, for good: in a folder of ours, or behind the server.

The server of ``eacp up`` keeps what it carries in that same folder, so its own machine reaches both kinds.
"""

import tempfile
from pathlib import Path
from urllib.parse import urlsplit

from mlflow import MlflowClient
from mlflow.entities import Run

from eacp.store.files import write_atomically
from tasks.services.status import Status, has_been_up
from tasks.tracking.location import artifacts_folder, is_database, is_server

CARRIED = "mlflow-artifacts:"


def client_reaches(location: str) -> bool:
    """Given a folder of the server's, MLflow's client would make it on this machine, where the server never looks."""
    if is_server():
        return not (location.startswith("file:") and location.endswith(f"/{artifacts_folder().name}"))
    return not location.startswith(CARRIED)


def we_reach(location: str) -> bool:
    return client_reaches(location) or _served_from(location) is not None


def store_file(client: MlflowClient, run: Run, name: str, content: bytes) -> None:
    if folder := _served_from(run.info.artifact_uri):
        write_atomically(folder / name, content)
        return
    with tempfile.TemporaryDirectory() as scratch:
        (path := Path(scratch, name)).write_bytes(content)
        client.log_artifact(run.info.run_id, str(path))


def read_file(client: MlflowClient, run: Run, name: str) -> bytes:
    if folder := _served_from(run.info.artifact_uri):
        return (folder / name).read_bytes()
    with tempfile.TemporaryDirectory() as scratch:
        return Path(client.download_artifacts(run.info.run_id, name, scratch)).read_bytes()


def _served_from(location: str) -> Path | None:
    """Where our own server keeps a location that it carries. A teammate names it, so it must lie in our folder."""
    if not (location.startswith(CARRIED) and is_database() and has_been_up() and Status.last().serves_mlflow):
        return None
    folder = (artifacts_folder() / urlsplit(location).path.lstrip("/")).resolve()
    return folder if folder.is_relative_to(artifacts_folder().resolve()) else None
