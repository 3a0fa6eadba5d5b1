import json
import math
import shutil
import sqlite3
import sys
import traceback
from contextlib import ExitStack, closing
from pathlib import Path
from unittest.mock import patch

import pytest
from mlflow import MlflowClient
from sqlalchemy import Engine, event

from eacp import EacpError
from eacp.experiment.results import Cell, Result
from tasks.console import without_secrets
from tasks.tracking.runs import log_results, parent_run
from tasks.tracking.store import connect

RESULTS = [Result(Cell("it's", "fog", method, 0.1), metrics={"coverage": 0.5}) for method in ("splitcp", "ecp2")]


@pytest.fixture
def client(home, used_home):
    home.mkdir()
    shutil.copy(used_home / "mlflow.db", home)
    return connect()


def runs(client):
    return client.search_runs([client.get_experiment_by_name("trial").experiment_id])


def test_logging_again_after_a_failure_makes_no_duplicate(client, monkeypatch):
    with parent_run("trial", "parent", {}, {}) as parent:
        with monkeypatch.context() as broken:
            broken.setattr(MlflowClient, "set_terminated", lambda *_: 1 / 0)
            with pytest.raises(EacpError, match="Cannot log to MLflow"):
                log_results("it's on fog", parent, RESULTS, {}, {})
        for _ in range(2):
            log_results("it's on fog", parent, RESULTS, {}, {})
    assert [run.info.status for run in runs(client)] == ["FINISHED"] * 3
    assert sorted(len(client.get_metric_history(run.info.run_id, "coverage")) for run in runs(client)) == [0, 1, 1]


def log_a_pass():
    """The kinds of statement that our own code sent, how many runs MLflow's client made, and what is stored."""
    series = {"images": [64, 128], "coverage": [0.7, 0.6]}
    results = [
        *RESULTS,
        Result(Cell("m", "s", "aps", 0.1), metrics={"a": math.inf, "n": 3}, series=series, breakdown={"by": {"1": 1}}),
        Result(Cell("m", "s", "raps", 0.1), error="long " * 2000),
    ]
    data = {"evaluation": {"name": "fog", "digest": "1", "source_type": "local", "source": "{}"}}
    ours = set()

    def note(connection, cursor, statement, *_):
        callers = (frame.f_globals["__name__"].partition(".")[0] for frame, _ in traceback.walk_stack(sys._getframe()))
        if next(name for name in callers if name in ("mlflow", "tasks")) == "tasks":
            ours.add(statement.split()[0])

    with (
        parent_run("trial", "parent", {}, {}) as parent,
        patch.object(MlflowClient, "create_run", autospec=True, side_effect=MlflowClient.create_run) as created,
        ExitStack() as stack,
    ):
        event.listen(Engine, "before_cursor_execute", note)
        stack.callback(event.remove, Engine, "before_cursor_execute", note)
        log_results("pass", parent, results, {"seed": 0}, data)
    client = connect()
    children = [run for run in runs(client) if run.data.tags.pop("mlflow.parentRunId", None) == parent.run_id]
    stored = [
        (
            (
                run.info.run_name,
                run.info.status,
                run.info.user_id,
                run.data.to_dictionary(),
                run.inputs.to_dictionary(),
            ),
            [(each.step, each.value) for each in client.get_metric_history(run.info.run_id, "rolling_coverage")],
            [
                json.loads(Path(client.download_artifacts(run.info.run_id, each.path)).read_text())
                for each in client.list_artifacts(run.info.run_id)
            ],
        )
        for run in children
    ]
    return ours, created.call_count, stored


@pytest.fixture
def in_bulk(client):
    pytest.importorskip("mlflow", minversion="3.18")  # older schemas are left to MLflow's client
    ours, made, stored = log_a_pass()
    assert ("INSERT" in ours, made, len(stored)) == (True, 1, 4), "see KNOWN_SCHEMAS if MLflow was upgraded"
    return stored


def test_logging_in_bulk_stores_what_mlflows_client_would(in_bulk, monkeypatch):
    monkeypatch.delattr("mlflow.utils.validation._validate_batch_log_data")  # as a later MLflow might
    assert log_a_pass()[1:] == (4, in_bulk)


def test_tables_of_another_version_are_left_to_mlflows_client(in_bulk, home):
    # MLflow compares the version with its own only when it first opens a database, which it has done by now.
    with closing(sqlite3.connect(home / "mlflow.db")) as database, database:
        database.execute("UPDATE alembic_version SET version_num = 'a-later-one'")
    assert log_a_pass() == ({"SELECT"}, 4, in_bulk)


@pytest.mark.parametrize("named_by", ["variable", "set_tracking_uri"])
def test_a_users_own_sql_store_gets_no_sql_of_ours(in_bulk, home, tmp_path, monkeypatch, named_by):
    uri = f"sqlite:///{shutil.copy(home / 'mlflow.db', tmp_path / 'theirs.db')}"
    if named_by == "variable":
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
    else:
        monkeypatch.setattr("mlflow.tracking._tracking_service.utils._tracking_uri", uri)
    assert log_a_pass() == (set(), 4, in_bulk)
    assert len(runs(MlflowClient(uri))) == 10


@pytest.mark.parametrize(("error", "status"), [(RuntimeError, "FAILED"), (KeyboardInterrupt, "KILLED")])
def test_no_run_is_left_running(client, error, status):
    def stop_midway():
        with parent_run("trial", "parent", {}, {}) as parent:
            client.create_run(parent.experiment_id, tags={"mlflow.parentRunId": parent.run_id})
            raise error

    with pytest.raises(error):
        stop_midway()
    assert [run.info.status for run in runs(client)] == [status] * 2


def test_a_run_that_is_alive_is_not_taken_for_abandoned(client):
    with parent_run("trial", "first", {}, {}), parent_run("trial", "second", {}, {}):
        assert [run.info.status for run in runs(client)] == ["RUNNING"] * 2


def test_addresses_lose_their_secrets():
    text = "at postgresql://me:p@ss@db:5432/runs?password=x now"
    assert without_secrets(text) == "at postgresql://db:5432/runs now"
