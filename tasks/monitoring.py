"""The monitor's tasks, down to its one run in MLflow."""

import asyncio
import logging
import time
import uuid
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric
from prefect import runtime, task
from prefect.cache_policies import NO_CACHE
from prefect.events import Event
from prefect.events.clients import get_events_client

from eacp.errors import list_some, warn
from eacp.inference.references import DataRef
from eacp.predict.job import Calibrated, calibrate_model
from eacp.predict.monitor.inbox import Inbox
from eacp.predict.monitor.labelling import Labelled, Tally
from eacp.predict.monitor.ledger import Ledger, Step
from eacp.predict.monitor.sampling import top_up
from eacp.predict.monitor.settings import MonitorSettings
from eacp.predict.monitor.steps import ESTIMATE, take_step
from eacp.predict.monitor.verdict import Verdict
from tasks.dashboard import flow_run_address, progress_bar, show_link
from tasks.tracking.runs import ParentRun, as_params
from tasks.tracking.searching import find_runs
from tasks.tracking.store import connect, explaining_failures, find_experiment
from tasks.tracking.ui import link_back, run_address

logger = logging.getLogger("eacp.tasks")

LOW_COVERAGE_EVENT = "eacp.coverage.low"
MONITOR_TAG = "eacp.monitor"


@task(task_run_name="calibrate: {settings.calibration}", cache_policy=NO_CACHE)
def prepare(settings: MonitorSettings) -> Calibrated:
    return calibrate_model(settings, [], progress_bar)


@task(task_run_name="find new {inbox.noun}: {folder}", cache_policy=NO_CACHE)
def find_new(folder: str, inbox: Inbox) -> list[tuple[DataRef, Path | None]]:
    """What is new, for each step. A reference is stored, so there is none to all that the folder holds."""
    steps, unfinished, unreadable = inbox.look()
    if unfinished:
        logger.info("Left for the next run, as they seem to be still being written: %s", list_some(unfinished))
    if unreadable:
        warn(f"Passed over, as they cannot be read: {list_some(unreadable)}. Replace or remove them.")
    return steps


@task(task_run_name="predict: what is new in {data.name}", cache_policy=NO_CACHE)
def handle(calibrated: Calibrated, ledger: Ledger, data: DataRef, rows: Path | None) -> Step:
    return take_step(calibrated, ledger, data, progress_bar, rows)


@task(task_run_name="read labels: {folder}", cache_policy=NO_CACHE)
def score(folder: str, inbox: Inbox) -> Labelled:
    return inbox.labels()


@task(task_run_name="draw a sample to label: {settings.folder}", cache_policy=NO_CACHE)
def draw(settings: MonitorSettings, ledger: Ledger, fresh: list[int], labelled: list[str]) -> int:
    return top_up(settings.sheet_path, ledger, fresh, settings.sample or 0, set(labelled))


@task(task_run_name="warn: {settings.folder}", cache_policy=NO_CACHE, retries=2, retry_delay_seconds=[1, 4])
def announce(
    settings: MonitorSettings,
    ledger: Ledger,
    verdict: Verdict,
    level: float,
    commands: list[str],
    spent: int,
    noun: str,
) -> None:
    """One event for all its steps. Its id follows from them and the labels spent before, so a repeat counts once."""
    low = verdict.announced
    estimates = [round(step.metrics[ESTIMATE], 4) for step in low if ESTIMATE in step.metrics]
    measured = Tally.pool(verdict.measured).metrics() if verdict.measured else {}
    cause = "/".join(
        map(str, [ledger.key, low[-1].number, low[-1].time, *verdict.measured, *[f"after {spent}"] * bool(measured)])
    )
    event = Event(
        id=uuid.uuid5(uuid.NAMESPACE_URL, f"eacp/{cause}"),
        event=LOW_COVERAGE_EVENT,
        resource={"prefect.resource.id": f"eacp.monitor.{ledger.key}", "prefect.resource.name": settings.folder[-400:]},
        related=[
            {"prefect.resource.id": f"prefect.flow-run.{runtime.flow_run.id}", "prefect.resource.role": "flow-run"}
        ],
        payload={
            "folder": str(settings.path),
            "model": settings.model,
            "basis": verdict.basis,
            "message": verdict.message,
            "estimated_coverage": min(estimates, default=None),
            **{name: round(value, 4) for name, value in measured.items()},
            "level": level,
            noun: int(sum(step.metrics["n"] for step in low)),
            "commands": commands,
        },
    )

    async def send() -> None:
        # Unlike emit_event, this waits for the server to confirm, and raises if it does not.
        async with get_events_client(checkpoint_every=1) as client:
            await client.emit(event)

    asyncio.run(send())


@task(task_run_name="log: {title}", cache_policy=NO_CACHE, retries=2, retry_delay_seconds=[1, 4])
def log_series(
    experiment_name: str,
    title: str,
    ledger: Ledger,
    params: dict[str, Any],
    level: float,
    labelled: dict[int, dict[str, float]],
    verdict: Verdict,
) -> ParentRun:
    """Each flow run sends what MLflow lacks, so nothing is lost or sent twice."""
    steps, now = ledger.steps(), int(time.time() * 1000)
    points = [
        Metric(name, value, int(step.time * 1000), step.number)
        for step in steps
        for name, value in step.metrics.items()
    ]
    points += [
        Metric(name, value, now, number) for number, figures in labelled.items() for name, value in figures.items()
    ]
    with explaining_failures():
        client = connect()
        experiment_id = find_experiment(client, experiment_name)
        found = find_runs(client, f"tags.`{MONITOR_TAG}` = '{ledger.key}'", experiment_id, most=1)
        tags = {MONITOR_TAG: ledger.key, "mlflow.source.name": "eacp"}
        run = found[0] if found else client.create_run(experiment_id, tags=tags, run_name=title)
        run_id = run.info.run_id
        logged = _latest_values(client, run_id, {point.key for point in points})
        missing = [point for point in points if logged.get((point.key, point.step)) != point.value]
        missing += [Metric("level", level, point.timestamp, point.step) for point in missing if point.key == "n"]
        client.log_batch(run_id, missing, [] if run.data.params else as_params(params))
        said = {"eacp.status": verdict.status, "eacp.basis": verdict.basis, "eacp.verdict": verdict.message}
        for name, value in (link_back(flow_run_address()) | said).items():
            client.set_tag(run_id, name, value)
        client.set_terminated(run_id)
    show_link("mlflow", "The monitor's run, in MLflow", run_address(experiment_id, run_id))
    return ParentRun(experiment_id, run_id)


def _latest_values(client: MlflowClient, run_id: str, names: set[str]) -> dict[tuple[str, int], float]:
    history = (point for name in names for point in client.get_metric_history(run_id, name))
    return {(point.key, point.step): point.value for point in sorted(history, key=lambda point: point.timestamp)}
