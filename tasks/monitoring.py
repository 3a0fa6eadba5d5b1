"""The monitor's tasks."""

import asyncio
import uuid
from pathlib import Path

from prefect import runtime, task
from prefect.cache_policies import NO_CACHE
from prefect.events import Event
from prefect.events.clients import get_events_client

from eacp.inference.cached.references import DataRef
from eacp.monitor.inbox import Inbox, new_steps
from eacp.monitor.labelling import Labelled, Tally
from eacp.monitor.ledger import Ledger, Step
from eacp.monitor.sampling import top_up
from eacp.monitor.settings import MonitorSettings
from eacp.monitor.steps import ESTIMATE, take_step
from eacp.monitor.verdict import LOW_COVERAGE_EVENT, MonitorVerdict
from eacp.predict.cached_prediction import Calibrated, calibrate_model
from tasks.dashboard import flow_run_address, progress_bar, show_link
from tasks.tracking.series import MonitorRun, MonitorSeries, bring_up_to_date
from tasks.tracking.ui import run_address


@task(task_run_name="calibrate: {settings.calibration}", cache_policy=NO_CACHE)
def prepare(settings: MonitorSettings) -> Calibrated:
    return calibrate_model(settings, [], progress_bar)


@task(task_run_name="find new {inbox.noun}: {folder}", cache_policy=NO_CACHE)
def find_new(folder: str, inbox: Inbox) -> list[tuple[DataRef, Path | None]]:
    return new_steps(inbox)


@task(task_run_name="predict: what is new in {data.name}", cache_policy=NO_CACHE)
def handle(calibrated: Calibrated, ledger: Ledger, data: DataRef, rows: Path | None) -> Step:
    return take_step(calibrated, ledger, data, progress_bar, rows)


@task(task_run_name="read labels: {folder}", cache_policy=NO_CACHE)
def score(folder: str, inbox: Inbox) -> Labelled:
    return inbox.labels()


@task(task_run_name="draw a sample to label: {settings.folder}", cache_policy=NO_CACHE)
def draw(settings: MonitorSettings, ledger: Ledger, fresh: list[int], labelled: set[str]) -> int:
    return top_up(settings.sheet_path, ledger, fresh, settings.sample or 0, labelled)


@task(task_run_name="warn: {settings.folder}", cache_policy=NO_CACHE, retries=2, retry_delay_seconds=[1, 4])
def announce(
    settings: MonitorSettings,
    ledger: Ledger,
    verdict: MonitorVerdict,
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


@task(task_run_name="log: {series.title}", cache_policy=NO_CACHE, retries=2, retry_delay_seconds=[1, 4])
def log_series(series: MonitorSeries) -> MonitorRun:
    run = bring_up_to_date(series, flow_run_address())
    show_link("mlflow", "The monitor's run, in MLflow", run_address(run.experiment_id, run.run_id))
    return run
