"""Checks of Prefect, MLflow and Ray. They only ask: none starts a server, or makes or migrates a database."""

import asyncio
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from eacp.errors import EacpError
from eacp.store.places import home
from tasks.console import command_for
from tasks.doctor.findings import Diagnosis
from tasks.environment import ray_address, set_defaults
from tasks.services.status import Status, is_up, up_lock
from tasks.tracking.databricks import is_databricks
from tasks.tracking.location import is_database, is_embedded, store_to_type, tracking_uri

PATIENCE_SECONDS = 15


def prefect() -> Iterator[Diagnosis]:
    set_defaults()
    from prefect import get_client
    from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, get_current_settings, temporary_settings

    from tasks.orchestration import check_server

    settings = get_current_settings()
    if not settings.api.url:
        yield Diagnosis("Prefect", "embedded: a run starts its own server")
        database = settings.server.database.connection_url
        if database and _schema_version(database.get_secret_value()):
            yield Diagnosis("Prefect", "its database answers")
        return
    yield Diagnosis("Prefect", settings.api.url)
    with temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 0}), get_client(sync_client=True) as client:
        check_server()
        yield Diagnosis("Prefect", f"answers, version {client.api_version()}")


def mlflow() -> Iterator[Diagnosis]:
    set_defaults()
    uri = tracking_uri()
    yield Diagnosis("MLflow", "embedded: mlflow.db in the home" if is_embedded() else uri)
    if is_database():
        yield _mlflow_database(uri)
        return
    os.environ["MLFLOW_HTTP_REQUEST_MAX_RETRIES"] = "0"
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException

    if uri.startswith("file:") or not ("://" in uri or is_databricks(uri)):
        with tempfile.TemporaryDirectory() as empty:  # MLflow would make the user's folder, if it still takes any
            MlflowClient(Path(empty, "runs").as_uri())
        yield Diagnosis("MLflow", "is a folder, which was not opened")
        return
    try:
        MlflowClient(uri).search_experiments(max_results=1)
    except MlflowException as error:
        if error.get_http_status_code() not in (401, 403):
            raise
        remedy = "Set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or MLFLOW_TRACKING_TOKEN."
        if is_databricks(uri):
            remedy = "Check your Databricks profile, or DATABRICKS_HOST and DATABRICKS_TOKEN."
        raise EacpError(f"It refused us. {remedy}") from None
    yield Diagnosis("MLflow", "answers")


def _mlflow_database(uri: str) -> Diagnosis:
    from alembic.script import ScriptDirectory
    from mlflow.store import db_migrations

    found, scripts = _schema_version(uri), ScriptDirectory(next(iter(db_migrations.__path__)))
    if found is None:
        return Diagnosis("MLflow", "the first run makes its tables")
    if found == scripts.get_current_head():
        return Diagnosis("MLflow", "answers")
    if found in {script.revision for script in scripts.walk_revisions()}:
        remedy = f"Back it up, then run: {command_for('mlflow')} db upgrade {store_to_type()}"
        return Diagnosis("MLflow", f"The database is of an older MLflow. {remedy}", is_problem=True)
    return Diagnosis("MLflow", "The database is of a newer MLflow. Run: pip install --upgrade mlflow", is_problem=True)


def _schema_version(uri: str) -> str | None:
    """None if the database has no tables yet."""
    from alembic.migration import MigrationContext
    from sqlalchemy import Connection, NullPool, create_engine, exc, make_url
    from sqlalchemy.ext.asyncio import create_async_engine

    def read(connection: Connection) -> str | None:
        return MigrationContext.configure(connection).get_current_revision()

    async def read_asynchronously() -> str | None:
        async with create_async_engine(url, poolclass=NullPool).connect() as connection:
            return await connection.run_sync(read)

    url = make_url(uri)
    if (is_file := url.get_backend_name() == "sqlite") and not Path(url.database or "").is_file():
        return None  # connecting would make it
    try:
        if url.get_dialect().is_async:  # as Prefect's is
            return asyncio.run(read_asynchronously())
        with create_engine(url, poolclass=NullPool).connect() as connection:
            return read(connection)
    except ModuleNotFoundError as error:
        remedy = "For PostgreSQL, install eacp's extra 'postgres', and start MLflow's address with postgresql+psycopg."
        raise EacpError(f"The database's driver {error.name} is missing. {remedy}") from error
    except exc.DatabaseError as error:
        if not is_file:
            raise
        remedy = "If it is damaged, restore a backup, or move it away to start anew."
        raise EacpError(f"Cannot read {url.database} ({error.orig}). {remedy}") from error


def own_servers() -> Iterator[Diagnosis]:
    # Taking the lock would make its file.
    if not (os.access(up_lock().lock_file, os.W_OK) and is_up()):
        yield Diagnosis("eacp up", "is not running")
        return
    import httpx

    status = Status.last()
    for name, address in (("Prefect", status.api), ("MLflow", status.serves_mlflow and status.mlflow)):
        if address:
            try:
                httpx.get(f"{address}/health", trust_env=False, timeout=PATIENCE_SECONDS).raise_for_status()
                yield Diagnosis("eacp up", f"{name} answers at {address}")
            except httpx.HTTPError:
                remedy = f"Unless it is just starting, read the logs in {home() / 'logs'}, and start it again."
                yield Diagnosis("eacp up", f"{name} does not answer at {address}. {remedy}", is_problem=True)


def ray() -> Iterator[Diagnosis]:
    if address := ray_address():
        yield Diagnosis("Ray", address)
        set_defaults()
        from tasks.workers import knock

        knock(address)
        yield Diagnosis("Ray", "was not looked for" if address == "auto" else "its port is open")
