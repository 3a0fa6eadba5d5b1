"""Which MLflow store to use."""

import os
from pathlib import Path

import mlflow
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import LifecycleStage
from mlflow.exceptions import MlflowException
from mlflow.store.db.utils import _initialize_tables
from sqlalchemy import create_engine

from eacp.errors import InputError
from eacp.store.files import writing
from eacp.store.places import home


def tracking_uri() -> str:
    if os.environ.get("MLFLOW_TRACKING_URI") or mlflow.is_tracking_uri_set():
        return mlflow.get_tracking_uri()
    return _sqlite_uri(home() / "mlflow.db")


def is_database() -> bool:
    """As against a server."""
    return tracking_uri().startswith(("sqlite", "postgresql", "mysql", "mssql"))


def connect() -> MlflowClient:
    database = home() / "mlflow.db"
    if tracking_uri() == _sqlite_uri(database) and not database.exists():
        _create_database(database)
    return MlflowClient(tracking_uri())


def find_experiment(client: MlflowClient, name: str, tags: dict[str, str] | None = None) -> str:
    """The id of the MLflow experiment with this name, which is made, and given the tags, if need be."""
    if client.get_experiment_by_name(name) is None:
        # Without a server to keep them, artifacts would go to ./mlruns, wherever that is.
        artifacts = (home() / "mlartifacts").as_uri() if is_database() else None
        try:
            # The tag tells the UI that these are runs with metrics, not traces.
            client.create_experiment(name, artifacts, {"mlflow.experimentKind": "custom_model_development"})
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
    experiment = client.get_experiment_by_name(name)
    if experiment is None or experiment.lifecycle_stage == LifecycleStage.DELETED:
        raise InputError(f"The MLflow experiment '{name}' was deleted. Restore it, or choose another --name.")
    for key in (tags or {}).keys() - experiment.tags.keys():
        client.set_experiment_tag(experiment.experiment_id, key, (tags or {})[key])
    return str(experiment.experiment_id)


def _sqlite_uri(path: Path) -> str:
    return f"sqlite:///{path.as_posix()}"


def _create_database(database: Path) -> None:
    """Migrate under another name: MLflow cannot open a database whose first migration was cut short."""
    partial = database.with_suffix(".partial")
    with writing(database.parent), FileLock(database.with_suffix(".lock")):
        if not database.exists():
            for leftover in database.parent.glob(f"{partial.name}*"):
                leftover.unlink()
            engine = create_engine(_sqlite_uri(partial))
            _initialize_tables(engine)
            engine.dispose()
            partial.rename(database)
