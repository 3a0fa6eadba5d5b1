import json
import math
import shutil
from pathlib import Path

import pytest
from mlflow import MlflowClient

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


def test_a_cell_keeps_its_series_breakdown_data_and_error(client):
    series = {"images": [64, 128], "coverage": [0.7, 0.6]}
    results = [
        Result(Cell("m", "s", "aps", 0.1), metrics={"a": math.inf, "n": 3}, series=series, breakdown={"by": {"1": 1}}),
        Result(Cell("m", "s", "raps", 0.1), error="long " * 2000),
    ]
    data = {"evaluation": {"name": "fog", "digest": "1", "source_type": "local", "source": "{}"}}
    with parent_run("trial", "parent", {}, {}) as parent:
        log_results("pass", parent, results, {"seed": 0}, data)
    by_method = {run.data.params.get("method"): run for run in runs(client)}
    sound, failed = by_method["aps"], by_method["raps"]
    history = client.get_metric_history(sound.info.run_id, "rolling_coverage")
    assert [(each.step, each.value) for each in history] == [(64, 0.7), (128, 0.6)]
    assert json.loads(Path(client.download_artifacts(sound.info.run_id, "coverage.json")).read_text()) == {
        "by": {"1": 1}
    }
    assert [each.dataset.name for each in sound.inputs.dataset_inputs] == ["fog"]
    assert (failed.info.status, failed.data.tags["error"][:9]) == ("FAILED", "long long")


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
