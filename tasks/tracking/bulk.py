"""Many runs in one transaction, straight into MLflow's tables. Its client takes a dozen for each."""

import json
import math
import tempfile
import time
import uuid
from collections import defaultdict
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import RunTag
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from mlflow.store.tracking.dbmodels import models
from mlflow.utils.validation import _validate_batch_log_data
from sqlalchemy import insert, select

from tasks.tracking.child import BREAKDOWN_FILE, Child

Row = dict[str, Any]


def insert_siblings(client: MlflowClient, first_id: str, children: list[Child]) -> None:
    """All or none. They copy their inputs, and every column that is not theirs, from a run that the client made."""
    store: Any = client._tracking_client.store
    with store.ManagedSessionMaker(read_only=False) as session:

        def read(model: Any, **wanted: str) -> list[Row]:
            return [dict(row) for row in session.execute(select(model.__table__).filter_by(**wanted)).mappings()]

        (first,) = read(models.SqlRun, run_uuid=first_id)
        inputs = [
            (each, read(models.SqlInputTag, input_uuid=each["input_uuid"]))
            for each in read(models.SqlInput, destination_type="RUN", destination_id=first_id)
        ]
        rows: dict[Any, list[Row]] = defaultdict(list)
        start = first["start_time"]
        for child in children:
            # The UI lists runs by their start, so no two share one.
            run_id, start = uuid.uuid4().hex, max(start + 1, int(1000 * time.time()))
            run = first | {"run_uuid": run_id, "name": child.name, "status": child.status}
            run |= {
                "start_time": start,
                "end_time": start,
                "artifact_uri": first["artifact_uri"].replace(first_id, run_id),
            }
            rows[models.SqlRun].append(run)
            for model, values in _data(store, child, start).items():
                rows[model] += [value | {"run_uuid": run_id} for value in values]
            for each, tags in inputs:
                own = {"input_uuid": uuid.uuid4().hex}
                rows[models.SqlInput].append(each | own | {"destination_id": run_id})
                rows[models.SqlInputTag] += [tag | own for tag in tags]
            if child.result.breakdown:
                _store_breakdown(run["artifact_uri"], child)
        for model, values in rows.items():
            if values:
                session.execute(insert(model.__table__), values)


def _data(store: Any, child: Child, start: int) -> dict[Any, list[Row]]:
    tags = [RunTag(*tag) for tag in child.first_tags().items()] + child.later_tags()
    metrics, params, tags = _validate_batch_log_data(child.metrics(start), child.params(), tags)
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


def _store_breakdown(uri: str, child: Child) -> None:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, BREAKDOWN_FILE)).write_text(json.dumps(child.result.breakdown))
        get_artifact_repository(uri).log_artifact(str(path))
