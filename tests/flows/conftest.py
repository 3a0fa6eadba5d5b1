import shutil
import subprocess
import sys

import pytest
from mlflow import MlflowClient


@pytest.fixture
def workplace(tmp_path, used_home, monkeypatch):
    """A copy of the first run's folder and home, as the working directory."""
    shutil.copytree(used_home.parent, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def eacp():
    """In a process of its own, which costs up to 20 seconds. Prefer quick_eacp."""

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
