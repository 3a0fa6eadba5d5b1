"""The parent run, which is never left RUNNING."""

import importlib.metadata
import logging
import platform
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from mlflow import MlflowClient
from mlflow.entities import Param, Run

from eacp.store.files import writing
from eacp.store.index import key_of
from eacp.store.places import home
from tasks.tracking.failures import explaining_failures
from tasks.tracking.store import connect, find_experiment
from tasks.tracking.views import view_tags

logger = logging.getLogger("eacp.tasks")

PACKAGES = (
    "eacp",
    "numpy",
    "scipy",
    "torch",
    "torchvision",
    "timm",
    "transformers",
    "pillow",
    "pyarrow",
    "prefect",
    "mlflow",
)
PARENT_TAG, OWNER_TAG, LOCK_TAG = "mlflow.parentRunId", "eacp.owner", "eacp.lock"


@dataclass(frozen=True)
class ParentRun:
    experiment_id: str
    run_id: str
    flow_run: str | None = None
    """The address of the flow run's page."""

    def shared_tags(self) -> dict[str, str]:
        return {"mlflow.source.name": "eacp"} | link_back(self.flow_run)


def link_back(flow_run: str | None) -> dict[str, str]:
    """The tag that MLflow shows as a run's description."""
    return {"mlflow.note.content": f"[The flow run, in Prefect]({flow_run})"} if flow_run else {}


@contextmanager
def parent_run(
    experiment_name: str, run_name: str, params: dict[str, Any], resolved: dict[str, Any], flow_run: str | None = None
) -> Iterator[ParentRun]:
    """Ends as FINISHED, FAILED on an error, or KILLED on an interrupt. The next run ends it after a kill -9."""
    token = uuid.uuid4().hex
    with _alive(token):
        with explaining_failures():
            client = connect()
            experiment_id = find_experiment(client, experiment_name, view_tags())
            end_abandoned_runs(client)
            tags = {OWNER_TAG: _owner(), LOCK_TAG: token, "mlflow.source.name": "eacp"} | link_back(flow_run)
            run = client.create_run(experiment_id, tags=tags, run_name=run_name)
        parent, status = ParentRun(experiment_id, run.info.run_id, flow_run), "KILLED"
        try:
            with explaining_failures():
                client.log_batch(parent.run_id, params=as_params(params))
                client.log_dict(parent.run_id, resolved, "experiment.yaml")
                client.log_dict(parent.run_id, _versions(), "versions.json")
            yield parent
            status = "FINISHED"
        except Exception:
            status = "FAILED"
            raise
        finally:
            try:
                _end(client, run, status)
            except Exception:
                logger.warning("MLflow could not be told that this run has ended. The next run will tell it.")


def as_params(values: dict[str, Any]) -> list[Param]:
    """Rounded, so that the UI shows 0.3 and not 0.30000000000000004."""
    return [Param(name, f"{value:.10g}" if isinstance(value, float) else str(value)) for name, value in values.items()]


def _end(client: MlflowClient, run: Run, status: str) -> None:
    unfinished = f"tags.`{PARENT_TAG}` = '{run.info.run_id}' and attributes.status = 'RUNNING'"
    for child in client.search_runs([run.info.experiment_id], unfinished):
        client.set_terminated(child.info.run_id, "KILLED" if status == "KILLED" else "FAILED")
    client.set_terminated(run.info.run_id, status)


def end_abandoned_runs(client: MlflowClient) -> None:
    experiments = [experiment.experiment_id for experiment in client.search_experiments()]
    for run in client.search_runs(experiments, f"tags.`{OWNER_TAG}` = '{_owner()}' and attributes.status = 'RUNNING'"):
        with suppress(Timeout), _alive(run.data.tags[LOCK_TAG]):
            # It may have ended well between the search and the lock.
            if client.get_run(run.info.run_id).info.status == "RUNNING":
                _end(client, run, "KILLED")


@contextmanager
def _alive(token: str) -> Iterator[None]:
    """Hold the lock that shows a run's process to be alive. Raises Timeout if another holds it."""
    path: Path = home() / "running" / f"{key_of(token)}.lock"
    with writing(path.parent):
        path.touch()
    with FileLock(path, blocking=False):
        try:
            yield
        finally:
            with suppress(OSError):
                path.unlink()


def _owner() -> str:
    """Stands for the machine and home whose locks can vouch for a run."""
    return key_of([socket.gethostname(), str(home())])


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in PACKAGES:
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions
