import logging
import shutil
import subprocess
import sys

import pytest
from mlflow import MlflowClient
from typer.testing import CliRunner


@pytest.fixture
def workplace(tmp_path, first_run, monkeypatch):
    """A copy of the first run's folder and home, as the working directory."""
    shutil.copytree(first_run[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def eacp():
    def run(*arguments):
        return subprocess.run([sys.executable, "-m", "eacp", *map(str, arguments)], capture_output=True, text=True)

    return run


@pytest.fixture
def mlflow_runs(home):
    """The runs of an MLflow experiment, parents first."""

    def search(name="eacp", uri=None):
        client = MlflowClient(uri or f"sqlite:///{home / 'mlflow.db'}")
        runs = client.search_runs([client.get_experiment_by_name(name).experiment_id], order_by=["start_time"])
        return sorted(runs, key=lambda run: "mlflow.parentRunId" in run.data.tags)

    return search


@pytest.fixture
def quick_eacp(monkeypatch):
    """In this process, for the commands that start no server."""
    from flows.cli import app
    from tasks.console import QUIET_LIBRARIES

    for name, value in QUIET_LIBRARIES.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(logging.getLogger("eacp"), name, getattr(logging.getLogger("eacp"), name))
    return lambda *arguments: CliRunner().invoke(app, list(map(str, arguments)))
