"""An experiment's runs: a parent, which is never left RUNNING, and a child for each cell.

Logging can be repeated without making a duplicate.
"""

import json
import logging
import socket
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import yaml
from filelock import FileLock, Timeout
from mlflow import MlflowClient
from mlflow.entities import Dataset, DatasetInput, InputTag, Metric, Param, Run, RunTag

from eacp.experiment.results import Result
from eacp.inference.cached.references import DataRef
from eacp.report.palette import colour_on_any_ground
from eacp.store.files import writing
from eacp.store.index import key_of
from eacp.store.places import home
from tasks.environment import installed_versions
from tasks.tracking.artifacts import store_file, we_reach
from tasks.tracking.searching import find_runs
from tasks.tracking.store import connect, explaining_failures, find_experiment
from tasks.tracking.ui import link_back
from tasks.tracking.view import fit_view

logger = logging.getLogger("eacp.tasks")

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
            experiment_id = find_experiment(client, experiment_name, we_reach)
            end_abandoned_runs(client)
            tags = {OWNER_TAG: _owner(), LOCK_TAG: token, "mlflow.source.name": "eacp"} | link_back(flow_run)
            run = client.create_run(experiment_id, tags=tags, run_name=run_name)
        parent, status = ParentRun(experiment_id, run.info.run_id, flow_run), "KILLED"
        try:
            with explaining_failures():
                client.log_batch(parent.run_id, params=as_params(params))
                store_file(client, run, "experiment.yaml", yaml.safe_dump(resolved, sort_keys=False).encode())
                store_file(client, run, "versions.json", json.dumps(installed_versions(), indent=2).encode())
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


@explaining_failures()
def log_results(
    subject: str, parent: ParentRun, results: list[Result], shared_params: dict[str, Any], inputs: dict[str, Described]
) -> None:
    client = connect()
    ours = {PARENT_TAG: parent.run_id, BATCH_TAG: key_of(subject)}
    query = " and ".join(f"tags.`{name}` = '{value}'" for name, value in ours.items())
    begun = {run.data.tags[CELL_TAG]: run for run in find_runs(client, query, parent.experiment_id)}
    data_sets = [
        DatasetInput(Dataset(**described), [InputTag("mlflow.data.context", context)])
        for context, described in inputs.items()
    ]
    fit_view(client, parent.experiment_id, results)
    for result in results:
        cell = result.cell
        key = key_of({name: value for name, value in asdict(cell).items() if value or name != "budget"})
        tags = ours | parent.shared_tags() | {CELL_TAG: key, "mlflow.runColor": colour_on_any_ground(cell.method)}
        run = begun.get(key) or client.create_run(parent.experiment_id, tags=tags, run_name=str(cell))
        if run.info.status != "FINISHED":
            client.log_inputs(run.info.run_id, data_sets)
            _fill(client, run, result, shared_params)


def _fill(client: MlflowClient, run: Run, result: Result, shared_params: dict[str, Any]) -> None:
    described = result.description() | {"corruption": result.corruption or "none"}
    if not result.severity:
        del described["severity"]
    # In a batch, MLflow cuts a long tag short.
    tags = {"cache_key": result.cache_key, "error": result.error} | result.worst_names()
    client.log_batch(
        run.info.run_id,
        # With the run's own start as their time, points that are sent twice are stored once.
        [Metric(name, value, run.info.start_time, step) for name, value, step in _points(result)],
        as_params(shared_params | result.settings | described),
        [RunTag(name, value) for name, value in tags.items() if value],
    )
    if breakdown := _breakdown(result):
        store_file(client, run, BREAKDOWN_FILE, json.dumps(breakdown).encode())
    client.set_terminated(run.info.run_id, "FAILED" if result.error else "FINISHED")


def _points(result: Result) -> list[tuple[str, float, int]]:
    """Each is a metric's name, value and step."""
    metrics = dict(result.metrics)
    if metrics:
        metrics["target"] = target = round(1 - result.cell.alpha, 10)
        if "coverage" in metrics:
            metrics["coverage_minus_target"] = metrics["coverage"] - target
    # The compare view starts out with the metric that was logged first.
    figures = sorted(metrics.items(), key=lambda metric: metric[0] != "coverage")
    return [(name, value, 0) for name, value in figures] + [
        (f"rolling_{name}", value, int(images))
        for name, values in result.series.items()
        if name != "images"
        for images, value in zip(result.series["images"], values, strict=True)
    ]


def _breakdown(result: Result) -> dict[str, Any]:
    if (table := result.tables.get("class")) is None:
        return result.breakdown
    by_index = dict(zip(table.indices, table.coverages.tolist(), strict=True))
    return result.breakdown | {"by_class": by_index} | result.records()
