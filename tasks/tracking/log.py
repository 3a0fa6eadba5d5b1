"""A child run for each cell. Logging can be repeated without making a duplicate."""

from dataclasses import asdict
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Run, RunTag

from eacp.report.palette import style_of
from eacp.results import Result
from eacp.store.files import key_of
from tasks.tracking.inputs import Described, as_inputs
from tasks.tracking.parent import PARENT_TAG, ParentRun, as_params, explaining_failures
from tasks.tracking.store import connect

CELL_TAG, BATCH_TAG = "eacp.cell", "eacp.batch"


def log_results(
    subject: str, parent: ParentRun, results: list[Result], shared_params: dict[str, Any], inputs: dict[str, Described]
) -> None:
    with explaining_failures():
        client = connect()
        ours = {PARENT_TAG: parent.run_id, BATCH_TAG: key_of(subject)}
        query = " and ".join(f"tags.`{name}` = '{value}'" for name, value in ours.items())
        begun = {run.data.tags[CELL_TAG]: run for run in client.search_runs([parent.experiment_id], query)}
        for result in results:
            cell = key_of(asdict(result.cell))
            run = begun.get(cell) or client.create_run(
                parent.experiment_id,
                tags=ours | {CELL_TAG: cell} | parent.shared_tags(),
                run_name=str(result.cell),
            )
            if run.info.status != "FINISHED":
                client.log_inputs(run.info.run_id, as_inputs(inputs))
                _fill(client, run, result, shared_params)


def _fill(client: MlflowClient, run: Run, result: Result, shared_params: dict[str, Any]) -> None:
    run_id = run.info.run_id
    params = shared_params | result.settings | result.description() | {"corruption": result.corruption or "none"}
    # The compare view starts out with the metric that was logged first.
    metrics = sorted(result.metrics.items(), key=lambda metric: metric[0] != "coverage")
    points = [(name, value, 0) for name, value in metrics] + [
        (f"rolling_{name}", value, int(images))
        for name, values in result.series.items()
        if name != "images"
        for images, value in zip(result.series["images"], values, strict=True)
    ]
    tags = {
        "cache_key": result.cache_key,
        "error": result.error,
        "mlflow.runColor": style_of(result.cell.method).colour,
    }
    client.log_batch(
        run_id,
        # With the run's own start as their time, metrics that are sent twice are stored once.
        metrics=[Metric(name, value, run.info.start_time, step) for name, value, step in points],
        params=as_params(params),
        tags=[RunTag(name, value) for name, value in tags.items() if value],
    )
    if result.breakdown:
        client.log_dict(run_id, result.breakdown, "coverage.json")
    client.set_terminated(run_id, "FAILED" if result.error else "FINISHED")
