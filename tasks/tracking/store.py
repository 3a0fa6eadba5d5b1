"""MLflow's store: connecting to it, and its failures, put plainly and without secrets."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import LifecycleStage
from mlflow.exceptions import MlflowException
from mlflow.store.db.utils import _initialize_tables
from sqlalchemy import create_engine

from eacp.errors import EacpError, InputError, explain
from eacp.store.files import writing
from eacp.store.index import key_of
from eacp.store.places import home
from tasks.console import without_secrets
from tasks.tracking.location import TrackingError, embedded_database, sqlite_uri, tracking_uri


def unlogged_folder() -> Path:
    """Where what this store still lacks is kept."""
    return home() / "unlogged" / key_of(without_secrets(tracking_uri()))


def is_database() -> bool:
    """As against a server."""
    return tracking_uri().startswith(("sqlite", "postgresql", "mysql", "mssql"))


def connect() -> MlflowClient:
    database = embedded_database()
    if tracking_uri() == sqlite_uri(database) and not database.exists():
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


@contextmanager
def explaining_failures(action: str = "log to") -> Iterator[None]:
    try:
        yield
    except EacpError:
        raise
    except Exception as error:  # MLflow passes on the errors of whichever store it uses
        uri = tracking_uri()
        message = f"Cannot {action} MLflow at {without_secrets(uri)} ({without_secrets(explain(error))[:160]})."
        # A traceback shows the cause, which may quote the address whole.
        raise TrackingError(f"{message} Check that it is running.") from (
            error if uri == without_secrets(uri) else None
        )


def _create_database(database: Path) -> None:
    """Migrate under another name: MLflow cannot open a database whose first migration was cut short."""
    partial = database.with_suffix(".partial")
    with writing(database.parent), FileLock(database.with_suffix(".lock")):
        if not database.exists():
            for leftover in database.parent.glob(f"{partial.name}*"):
                leftover.unlink()
            engine = create_engine(sqlite_uri(partial))
            _initialize_tables(engine)
            engine.dispose()
            partial.rename(database)
