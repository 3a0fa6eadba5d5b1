import shutil

import pytest
from mlflow import MlflowClient

from eacp import EacpError
from eacp.results import Cell, Result
from tasks.addresses import without_secrets
from tasks.tracking.log import log_results
from tasks.tracking.parent import parent_run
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
        with monkeypatch.context() as patch:
            patch.setattr(MlflowClient, "set_terminated", lambda *_: 1 / 0)
            with pytest.raises(EacpError, match="Cannot log to MLflow"):
                log_results("it's on fog", parent, RESULTS, {}, {})
        for _ in range(2):
            log_results("it's on fog", parent, RESULTS, {}, {})
    assert [run.info.status for run in runs(client)] == ["FINISHED"] * 3
    assert sorted(len(client.get_metric_history(run.info.run_id, "coverage")) for run in runs(client)) == [0, 1, 1]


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
