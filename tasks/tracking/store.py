"""MLflow's store: connecting to it, and its failures, put plainly and without secrets."""

import logging
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import mlflow
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import LifecycleStage
from mlflow.exceptions import MlflowException, RestException
from sqlalchemy import Connection, Engine, event

from eacp.atomic import replacing
from eacp.errors import EacpError, InputError, explain, setting
from eacp.store.files import writing
from eacp.store.index import key_of
from eacp.store.places import home
from tasks.console import command_for, without_secrets
from tasks.tracking.databricks import absolute_name, is_databricks
from tasks.tracking.location import (
    TrackingError,
    artifacts_folder,
    embedded_database,
    is_database,
    is_server,
    is_sqlite,
    sqlite_uri,
    store_to_type,
    tracking_uri,
)

logger = logging.getLogger("eacp.tasks")


def unlogged_folder() -> Path:
    """Where what this store still lacks is kept."""
    return home() / "unlogged" / key_of(without_secrets(tracking_uri()))


def connect() -> MlflowClient:
    database = embedded_database()
    if tracking_uri() == sqlite_uri(database) and not database.exists():
        _create_database(database)
    return MlflowClient(tracking_uri())


def find_experiment(client: MlflowClient, name: str, reaches: Callable[[str], bool] | None = None) -> str:
    """The id of the MLflow experiment with this name, which is made if need be.

    Args:
        reaches: Whether the run could store its files in a location. MLflow never moves an experiment's, so a run
            that could not goes to an experiment beside it.
    """
    if is_databricks(uri := tracking_uri()):
        name = absolute_name(uri, name)
    if (experiment := client.get_experiment_by_name(name)) is None:
        # Without a server to carry them, artifacts would go to ./mlruns, wherever that is.
        with writing(folder := artifacts_folder()):
            artifacts = folder.as_uri() if is_database() else None
        try:
            # The tag tells the UI that these are runs with metrics, not traces.
            client.create_experiment(name, artifacts, {"mlflow.experimentKind": "custom_model_development"})
        except MlflowException as error:
            if error.error_code != "RESOURCE_ALREADY_EXISTS":
                raise
        experiment = client.get_experiment_by_name(name)
    if experiment is None or experiment.lifecycle_stage == LifecycleStage.DELETED:
        raise InputError(
            f"The MLflow experiment '{name}' was deleted. Restore it, or choose another with {setting('name')}."
        )
    if reaches and not reaches(experiment.artifact_location):
        beside = f"{name} ({'shared' if is_server() else 'local'})"
        logger.info("MLflow's experiment '%s' keeps its files out of reach, so this goes to '%s'", name, beside)
        return find_experiment(client, beside, reaches)
    return str(experiment.experiment_id)


@contextmanager
def explaining_failures(action: str = "log to") -> Iterator[None]:
    try:
        yield
    except EacpError:
        raise
    except Exception as error:  # MLflow passes on the errors of whichever store it uses
        uri = tracking_uri()
        message = f"Cannot {action} MLflow at {without_secrets(uri)}{_cause_and_remedy(error)}"
        # A traceback shows the cause, which may quote the address whole.
        raise TrackingError(message) from (error if uri == without_secrets(uri) else None)


def _cause_and_remedy(error: Exception) -> str:
    cause = without_secrets(explain(error))
    if is_database() and "out-of-date database schema" in cause:
        return (
            f": its tables are those of another MLflow than this one, {mlflow.__version__}. If a newer one made them, "
            "upgrade the package mlflow. If not, back the database up, then run:\n"
            f"  {command_for('mlflow')} db upgrade {store_to_type()}"
        )
    if is_database() and "Can't locate revision" in cause:
        return f": a newer MLflow than this one, {mlflow.__version__}, made its tables. Upgrade the package mlflow."
    if isinstance(error, RestException) or is_sqlite():  # it has answered, and its own remedy comes last
        return f" ({cause})."
    return f" ({cause[:160]}). Check that it is running."


def _create_database(database: Path) -> None:
    """Migrate under another name: MLflow cannot open a database whose first migration was cut short."""
    # A new name each time, as MLflow remembers the stores that it has opened.
    partial = database.with_suffix(f".partial-{uuid.uuid4().hex[:8]}")
    with writing(database.parent), FileLock(database.with_suffix(".lock")):
        if not database.exists():
            for leftover in database.parent.glob(f"{database.stem}.partial*"):
                leftover.unlink()
            with replacing(database, partial), _closing_afterwards(partial):
                MlflowClient(sqlite_uri(partial)).search_experiments(max_results=1)


@contextmanager
def _closing_afterwards(database: Path) -> Iterator[None]:
    """MLflow's client never closes a database, and Windows renames no file that is open."""
    engines: set[Engine] = set()

    def note(connection: Connection) -> None:
        if str(connection.engine.url.database).endswith(database.name):
            engines.add(connection.engine)

    event.listen(Engine, "engine_connect", note)
    try:
        yield
    finally:
        event.remove(Engine, "engine_connect", note)
        for engine in engines:
            engine.dispose()
