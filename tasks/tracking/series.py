"""A monitor's one run. Each flow run sends what MLflow lacks, so nothing is lost or sent twice."""

import time
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric
from prefect import task
from prefect.cache_policies import NO_CACHE

from eacp.predict.monitor.ledger import Ledger
from eacp.predict.monitor.verdict import Verdict
from tasks.dashboard import flow_run_address, show_link
from tasks.tracking.failures import explaining_failures
from tasks.tracking.links import run_address
from tasks.tracking.parent import ParentRun, as_params, link_back
from tasks.tracking.store import connect, find_experiment

MONITOR_TAG = "eacp.monitor"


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
        found = client.search_runs([experiment_id], f"tags.`{MONITOR_TAG}` = '{ledger.key}'", max_results=1)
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
