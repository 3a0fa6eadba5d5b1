"""Fixtures that run commands quickly: in this process, on databases and a Prefect server that the tests share."""

import json
import logging
import os
import shutil
import subprocess
import sys
from unittest.mock import patch

import pytest


def environment_for(home):
    """Ours, without the user's own servers."""
    ours = {name: value for name, value in os.environ.items() if not name.startswith(("PREFECT_", "MLFLOW_", "EACP_"))}
    return ours | {"EACP_HOME": str(home), "PREFECT_PROFILES_PATH": str(home / "no-profiles.toml")}


@pytest.fixture(scope="session")
def first_run(tmp_path_factory, make_photos, make_network):
    """A first `eacp run` in a new home. One worker makes it for all."""
    from filelock import FileLock
    from safetensors.torch import save_file

    own = tmp_path_factory.getbasetemp()
    folder = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "first run"
    command = [sys.executable, "-m", "eacp", "run", "experiment.yaml", "--json", "rows.json"]

    def make():
        make_photos(folder / "calibration", 99, seed=1)
        make_photos(folder / "fog" / "3", 65, seed=2)
        make_photos(folder / "unlabelled", 20, seed=3, labelled=False)
        save_file(make_network().state_dict(), folder / "net.safetensors")
        (folder / "experiment.yaml").write_text(
            "models: demo:narrow@net.safetensors\ncalibration: calibration\nshifts: [fog/3, unlabelled]\n"
            "precision: fp32\nallow_chance: true  # the labels are random\n"
        )
        run = subprocess.run(command, cwd=folder, env=environment_for(folder / "home"), capture_output=True, text=True)
        shutil.copytree(folder, folder.with_name("untouched"))
        return run.returncode, run.stdout, run.stderr

    with FileLock(folder.with_suffix(".lock")):
        if not (outcome := folder.with_suffix(".json")).exists():
            outcome.write_text(json.dumps(make()))
    return folder, subprocess.CompletedProcess(command, *json.loads(outcome.read_text()))


@pytest.fixture(scope="session")
def used_home(first_run):
    """Its databases are worth copying: making them takes half a minute. Open none here, as others are copying them."""
    return first_run[0].with_name("untouched") / "home"


@pytest.fixture(scope="session")
def prefect_home(tmp_path_factory, used_home):
    """Where the shared server keeps the flow runs of all tests."""
    home = tmp_path_factory.mktemp("prefect")
    shutil.copytree(used_home / "prefect", home / "prefect")
    return home


@pytest.fixture(scope="session")
def prefect_address(prefect_home):
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    from tasks.orchestration import PREFECT_SCRIPT

    command = [sys.executable, "-P", PREFECT_SCRIPT, prefect_home / "start.lock"]
    settings = {"PREFECT_HOME": str(prefect_home / "prefect"), "PREFECT_SERVER_ANALYTICS_ENABLED": "false"}
    settings["PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL"] = "0.5"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment_for(prefect_home) | settings, **pipes) as server:
        os.write(server.stdin.fileno(), b"1")
        port = next(line.split()[1] for line in server.stdout if line.startswith("port "))
        yield f"http://127.0.0.1:{port}/api"
        for worker in (APILogWorker, EventsWorker):
            worker.drain_all(30)


@pytest.fixture
def shared_prefect(prefect_address, monkeypatch):
    """The test's commands use the shared server, and start none of their own."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    monkeypatch.setenv("PREFECT_API_URL", prefect_address)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with temporary_settings({PREFECT_API_URL: prefect_address}):
        yield


@pytest.fixture
def quick_eacp(monkeypatch):
    """In this process. A command that runs a flow needs shared_prefect too, and a plug-in needs a process."""
    from typer.testing import CliRunner

    from flows.cli import app
    from tasks.console import QUIET_LIBRARIES

    for name, value in QUIET_LIBRARIES.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(logging.getLogger(), "handlers", [])
    for name in ("handlers", "propagate", "level"):
        monkeypatch.setattr(logging.getLogger("eacp"), name, getattr(logging.getLogger("eacp"), name))

    def run(*arguments):
        with patch.dict(os.environ):
            done = CliRunner().invoke(app, list(map(str, arguments)))
            if "mlflow" in sys.modules:  # logging a model names its store for the whole process
                sys.modules["mlflow"].set_tracking_uri(None)
        return done

    return run
