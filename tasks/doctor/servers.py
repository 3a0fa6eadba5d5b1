"""Checks of Prefect, MLflow and Ray. They only ask: none starts a server, or makes or migrates a database."""

import asyncio
import importlib
import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import cast

from eacp.errors import EacpError
from eacp.store.places import home
from tasks.console import command_for
from tasks.doctor.findings import PATIENCE_SECONDS, Diagnosis, promptly
from tasks.environment import ray_address, set_defaults
from tasks.services.status import Status, is_up, up_lock
from tasks.tracking.databricks import is_databricks
from tasks.tracking.location import is_database, is_embedded, store_to_type, tracking_uri

VERSION_QUERY = "select version_num from alembic_version"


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
        promptly(check_server)
        yield Diagnosis("Prefect", f"answers, version {promptly(client.api_version)}")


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
        promptly(lambda: MlflowClient(uri).search_experiments(max_results=1))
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
    import sqlalchemy

    url = sqlalchemy.make_url(uri)
    if url.get_backend_name() == "sqlite":
        return _sqlite_version(Path(url.database or "").absolute())

    def read(connection: sqlalchemy.Connection) -> str | None:
        has_tables = sqlalchemy.inspect(connection).has_table("alembic_version")
        return connection.scalar(sqlalchemy.text(VERSION_QUERY)) if has_tables else None

    async def read_asynchronously() -> str | None:
        async with importlib.import_module("sqlalchemy.ext.asyncio").create_async_engine(url).connect() as connection:
            return cast(str | None, await connection.run_sync(read))

    def ask() -> str | None:
        if url.get_dialect().is_async:  # as Prefect's is
            return asyncio.run(read_asynchronously())
        with sqlalchemy.create_engine(url).connect() as connection:
            return read(connection)

    try:
        return promptly(ask)
    except ModuleNotFoundError as error:
        remedy = "For PostgreSQL, install eacp's extra 'postgres', and start MLflow's address with postgresql+psycopg."
        raise EacpError(f"The database's driver {error.name} is missing. {remedy}") from error


def _sqlite_version(file: Path) -> str | None:
    if not file.is_file():
        return None
    try:
        with closing(sqlite3.connect(f"{file.as_uri()}?mode=ro", uri=True)) as database:
            has_tables = database.execute("select 1 from sqlite_master where name = 'alembic_version'").fetchone()
            return next((str(row[0]) for row in database.execute(VERSION_QUERY)), None) if has_tables else None
    except sqlite3.Error as error:
        remedy = "If it is damaged, restore a backup, or move it away to start anew."
        raise EacpError(f"Cannot read {file} ({error}). {remedy}") from error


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

        promptly(lambda: knock(address))
        yield Diagnosis("Ray", "was not looked for" if address == "auto" else "its port is open")
