"""A monitor's one run in MLflow. Each of its runs sends what MLflow lacks, so nothing is lost or sent twice.

MLflow is imported where it is used, as most runs have nothing to send.
"""

import time
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

from eacp.monitor.arrivals import stamp_of_all
from eacp.monitor.ledger import Step
from eacp.store.index import key_of, recall, remember
from tasks.tracking.location import embedded_database, is_embedded
from tasks.tracking.ui import link_back

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Metric

MONITOR_TAG = "eacp.monitor"


class MonitorRun(NamedTuple):
    experiment_id: str
    run_id: str


@dataclass(frozen=True)
class MonitorSeries:
    """All that the run should hold."""

    experiment_name: str
    title: str
    record_key: str
    params: dict[str, Any]
    level: float
    steps: list[Step]
    labelled: dict[int, dict[str, float]]
    tags: dict[str, str]


def bring_up_to_date(series: MonitorSeries, flow_run: str | None = None) -> MonitorRun:
    """The embedded store is not asked if it held all this last time, and its file is as it was then."""
    if not is_embedded():
        return _send(series, flow_run)
    key, content = key_of(["logged", series.record_key]), key_of(asdict(series))
    if (last := recall(key)) and (last["content"], last["store"]) == (content, _stamp_of_store()):
        return MonitorRun(*last["run"])
    run = _send(series, flow_run)
    remember(key, {"content": content, "store": _stamp_of_store(), "run": run})
    return run


def _stamp_of_store() -> str:
    database = embedded_database()
    return stamp_of_all([database, database.with_name(f"{database.name}-wal")])


def _send(series: MonitorSeries, flow_run: str | None) -> MonitorRun:
    """It writes only if something is missing, or two monitors would keep changing the file for each other."""
    from tasks.tracking.runs import as_params
    from tasks.tracking.searching import find_runs
    from tasks.tracking.store import connect, explaining_failures, find_experiment

    with explaining_failures():
        client = connect()
        experiment_id = find_experiment(client, series.experiment_name)
        found = find_runs(client, f"tags.`{MONITOR_TAG}` = '{series.record_key}'", experiment_id, most=1)
        tags = {MONITOR_TAG: series.record_key, "mlflow.source.name": "eacp"}
        run = found[0] if found else client.create_run(experiment_id, tags=tags, run_name=series.title)
        run_id = run.info.run_id
        missing = _missing_points(client, run_id, series)
        if missing or run.info.status != "FINISHED" or not series.tags.items() <= run.data.tags.items():
            client.log_batch(run_id, missing, [] if run.data.params else as_params(series.params))
            for name, value in (link_back(flow_run) | series.tags).items():
                client.set_tag(run_id, name, value)
            client.set_terminated(run_id)
    return MonitorRun(experiment_id, run_id)


def _missing_points(client: "MlflowClient", run_id: str, series: MonitorSeries) -> list["Metric"]:
    from mlflow.entities import Metric

    now = int(time.time() * 1000)
    dated = [(step.number, int(step.time * 1000), step.metrics) for step in series.steps]
    dated += [(number, now, figures) for number, figures in series.labelled.items()]
    points = [Metric(name, value, when, number) for number, when, figures in dated for name, value in figures.items()]
    history = (each for name in {point.key for point in points} for each in client.get_metric_history(run_id, name))
    logged = {(each.key, each.step): each.value for each in sorted(history, key=lambda each: each.timestamp)}
    missing = [point for point in points if logged.get((point.key, point.step)) != point.value]
    return missing + [Metric("level", series.level, each.timestamp, each.step) for each in missing if each.key == "n"]
