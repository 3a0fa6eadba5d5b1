"""Many runs in one transaction, straight into the tables of our embedded database. The client takes a dozen for each.

This is our only SQL. Any other store, and any other version of the tables, is left to MLflow's client.
"""

import json
import logging
import math
import tempfile
import time
import uuid
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, RunTag
from sqlalchemy import insert, select, text

from tasks.tracking.location import is_embedded

logger = logging.getLogger("eacp.tasks")

# Add a revision only once the tests show that both ways store the same runs in it.
KNOWN_SCHEMAS = {"f4a9b2c7d1e6"}

Row = dict[str, Any]


@dataclass(frozen=True)
class NewRun:
    status: str
    tags: dict[str, str]
    """Those that it is made with, among them its name."""
    long_tags: list[RunTag]
    """MLflow cuts these short if need be."""
    params: list[Param]
    points: list[tuple[str, float, int]]
    """Each is a metric's name, value and step. A name's steps rise."""
    files: dict[str, dict[str, Any]]
    """The contents of JSON files, by name."""

    def metrics(self, start: int) -> list[Metric]:
        """With the run's own start as their time, those that are sent twice are stored once."""
        return [Metric(name, value, start, step) for name, value, step in self.points]


def inserted_siblings(client: MlflowClient, first_id: str, runs: list[NewRun]) -> bool:
    """All or none. They copy their inputs, and every column that is not theirs, from a run that the client made."""
    if not is_embedded():
        return False
    try:
        store: Any = client._tracking_client.store
        with store.ManagedSessionMaker(read_only=False) as session:
            if session.scalar(text("SELECT version_num FROM alembic_version")) not in KNOWN_SCHEMAS:
                logger.debug("Logging cell by cell, as this version of MLflow's tables is new to us")
                return False
            _insert(store, session, first_id, runs)
    except Exception:  # MLflow's insides can change while its tables do not
        logger.debug("Logging cell by cell", exc_info=True)
        return False
    return True


def _insert(store: Any, session: Any, first_id: str, runs: list[NewRun]) -> None:
    from mlflow.store.tracking.dbmodels import models

    def read(model: Any, **wanted: str) -> list[Row]:
        return [dict(row) for row in session.execute(select(model.__table__).filter_by(**wanted)).mappings()]

    (first,) = read(models.SqlRun, run_uuid=first_id)
    inputs = [
        (each, read(models.SqlInputTag, input_uuid=each["input_uuid"]))
        for each in read(models.SqlInput, destination_type="RUN", destination_id=first_id)
    ]
    rows: dict[Any, list[Row]] = defaultdict(list)
    start = first["start_time"]
    for run in runs:
        # The UI lists runs by their start, so no two share one.
        run_id, start = uuid.uuid4().hex, max(start + 1, int(1000 * time.time()))
        artifacts = first["artifact_uri"].replace(first_id, run_id)
        row = first | {"run_uuid": run_id, "name": run.tags["mlflow.runName"], "status": run.status}
        rows[models.SqlRun].append(row | {"start_time": start, "end_time": start, "artifact_uri": artifacts})
        for model, values in _data(store, run, start).items():
            rows[model] += [value | {"run_uuid": run_id} for value in values]
        for each, tags in inputs:
            own = {"input_uuid": uuid.uuid4().hex}
            rows[models.SqlInput].append(each | own | {"destination_id": run_id})
            rows[models.SqlInputTag] += [tag | own for tag in tags]
        for name, content in run.files.items():
            _store_file(artifacts, name, content)
    for model, values in rows.items():
        if values:
            session.execute(insert(model.__table__), values)


def _data(store: Any, run: NewRun, start: int) -> dict[Any, list[Row]]:
    from mlflow.store.tracking.dbmodels import models
    from mlflow.utils.validation import _validate_batch_log_data

    tags = [RunTag(*tag) for tag in run.tags.items()] + run.long_tags
    metrics, params, tags = _validate_batch_log_data(run.metrics(start), run.params, tags)
    points = [
        {"key": each.key, "value": store.sanitize_metric_value(each.value)[1], "is_nan": math.isnan(each.value)}
        | {"timestamp": start, "step": each.step}
        for each in metrics
    ]
    return {
        models.SqlTag: [{"key": tag.key, "value": tag.value} for tag in tags],
        models.SqlParam: [{"key": param.key, "value": param.value} for param in params],
        models.SqlMetric: points,
        models.SqlLatestMetric: list({point["key"]: point for point in points}.values()),
    }


def _store_file(uri: str, name: str, content: dict[str, Any]) -> None:
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, name)).write_text(json.dumps(content))
        get_artifact_repository(uri).log_artifact(str(path))
