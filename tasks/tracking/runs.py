"""An experiment's runs: a parent, which is never left RUNNING, and a child for each cell.

Logging can be repeated without making a duplicate.
"""

import importlib.metadata
import json
import logging
import platform
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout
from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag, Param, Run, RunTag

from eacp.experiment.results import Result
from eacp.inference.cached.references import DataRef
from eacp.report.palette import colour_on_any_ground
from eacp.store.files import writing
from eacp.store.index import key_of
from eacp.store.places import home
from tasks.tracking.bulk import NewRun, inserted_siblings
from tasks.tracking.searching import find_runs
from tasks.tracking.store import connect, explaining_failures, find_experiment
from tasks.tracking.ui import link_back
from tasks.tracking.view import fit_view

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
CELL_TAG, BATCH_TAG = "eacp.cell", "eacp.batch"
BREAKDOWN_FILE = "coverage.json"

Described = dict[str, str]
"""A data set, as MLflow lists it among a run's inputs."""


@dataclass(frozen=True)
class ParentRun:
    experiment_id: str
    run_id: str
    flow_run: str | None = None
    """The address of the flow run's page."""

    def shared_tags(self) -> dict[str, str]:
        return {"mlflow.source.name": "eacp"} | link_back(self.flow_run)


@contextmanager
def parent_run(
    experiment_name: str, run_name: str, params: dict[str, Any], resolved: dict[str, Any], flow_run: str | None = None
) -> Iterator[ParentRun]:
    """Ends as FINISHED, FAILED on an error, or KILLED on an interrupt. The next run ends it after a kill -9."""
    token = uuid.uuid4().hex
    with _alive(token):
        with explaining_failures():
            client = connect()
            experiment_id = find_experiment(client, experiment_name)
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
    for child in find_runs(client, unfinished, run.info.experiment_id):
        client.set_terminated(child.info.run_id, "KILLED" if status == "KILLED" else "FAILED")
    client.set_terminated(run.info.run_id, status)


def end_abandoned_runs(client: MlflowClient) -> None:
    for run in find_runs(client, f"tags.`{OWNER_TAG}` = '{_owner()}' and attributes.status = 'RUNNING'"):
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


def describe_data(data: DataRef) -> Described:
    """The digest follows the rows' content, labels and corruption, and not their place."""
    listing = data.listing()
    rows = sorted(zip(listing.digests, listing.labels or [""] * len(listing), strict=True))
    return {
        "name": data.name[-500:],
        "digest": key_of([rows, listing.corruption, listing.severity])[:8],
        "source_type": "local",
        "source": json.dumps({"uri": listing.root}),
        "profile": json.dumps({"num_rows": len(listing)}),
    }


def log_results(
    subject: str, parent: ParentRun, results: list[Result], shared_params: dict[str, Any], inputs: dict[str, Described]
) -> None:
    with explaining_failures():
        client = connect()
        ours = {PARENT_TAG: parent.run_id, BATCH_TAG: key_of(subject)}
        query = " and ".join(f"tags.`{name}` = '{value}'" for name, value in ours.items())
        begun = {run.data.tags[CELL_TAG]: run for run in find_runs(client, query, parent.experiment_id)}
        children = [_child(result, shared_params, ours | parent.shared_tags()) for result in results]
        fit_view(client, parent.experiment_id, results)
        for number, child in enumerate(children):
            run = begun.get(child.tags[CELL_TAG]) or client.create_run(parent.experiment_id, tags=child.tags)
            if run.info.status != "FINISHED":
                _fill(client, run, child, inputs)
            if number == 0 and not begun and inserted_siblings(client, run.info.run_id, children[1:]):
                return


def _child(result: Result, shared_params: dict[str, Any], shared_tags: dict[str, str]) -> NewRun:
    cell, colour = result.cell, colour_on_any_ground(result.cell.method)
    tags = {
        CELL_TAG: key_of({name: value for name, value in asdict(cell).items() if value or name != "budget"}),
        "mlflow.runName": str(cell),
        "mlflow.runColor": colour,
    }
    long_tags = {"cache_key": result.cache_key, "error": result.error} | result.worst_names()
    described = result.description() | {"corruption": result.corruption or "none"}
    if not result.severity:
        del described["severity"]
    metrics = dict(result.metrics)
    if metrics:
        metrics["target"] = target = round(1 - cell.alpha, 10)
        if "coverage" in metrics:
            metrics["coverage_minus_target"] = metrics["coverage"] - target
    # The compare view starts out with the metric that was logged first.
    figures = sorted(metrics.items(), key=lambda metric: metric[0] != "coverage")
    rolling = [
        (f"rolling_{name}", value, int(images))
        for name, values in result.series.items()
        if name != "images"
        for images, value in zip(result.series["images"], values, strict=True)
    ]
    return NewRun(
        status="FAILED" if result.error else "FINISHED",
        tags=shared_tags | tags,
        long_tags=[RunTag(name, value) for name, value in long_tags.items() if value],
        params=as_params(shared_params | result.settings | described),
        points=[(name, value, 0) for name, value in figures] + rolling,
        files={BREAKDOWN_FILE: breakdown} if (breakdown := _breakdown(result)) else {},
    )


def _breakdown(result: Result) -> dict[str, Any]:
    if (table := result.tables.get("class")) is None:
        return result.breakdown
    by_index = dict(zip(table.indices, table.coverages.tolist(), strict=True))
    return result.breakdown | {"by_class": by_index} | result.records()


def _fill(client: MlflowClient, run: Run, child: NewRun, inputs: dict[str, Described]) -> None:
    run_id = run.info.run_id
    data_sets = [
        DatasetInput(Dataset(**described), [InputTag("mlflow.data.context", context)])
        for context, described in inputs.items()
    ]
    client.log_inputs(run_id, data_sets)
    client.log_batch(run_id, child.metrics(run.info.start_time), child.params, child.long_tags)
    for name, content in child.files.items():
        client.log_dict(run_id, content, name)
    client.set_terminated(run_id, child.status)
