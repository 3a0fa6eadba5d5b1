"""A team's MLflow: a real server on loopback, behind a gate that adds Databricks' limits and sends short pages."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest.mock import patch

import httpx
import mlflow
import pytest
from alembic import command
from alembic.config import Config
from alembic.script import ScriptDirectory
from mlflow.store.tracking.dbmodels.initial_models import Base
from sqlalchemy import create_engine

from eacp import EacpError
from eacp.experiment.results import Cell, Findings, Result
from processes import free_port, running
from tasks import doctor
from tasks.tracking.outbox import deliver_late
from tasks.tracking.runs import LOCK_TAG, OWNER_TAG, end_abandoned_runs, log_results, parent_run
from tasks.tracking.store import connect, explaining_failures, unlogged_folder
from tasks.tracking.summary import REPORT_FILE, REPORT_TAG, SHARE_VARIABLE, _find_run
from tasks.tracking.ui import how_to_open, results_address

pytestmark = pytest.mark.slow
FLOW_RUN = "http://127.0.0.1:4200/runs/flow-run/0123"
REFUSAL = "Your account may not do that. " * 8 + "Ask for the role Writer."


class Gate(BaseHTTPRequestHandler):
    def answer(self):
        body = self.rfile.read(int(self.headers["Content-Length"] or 0))
        route, status = self.path.partition("?")[0], 200
        asked = json.loads(body) if body and route.startswith("/api/2.0/mlflow/") else {}
        if route.endswith("/scim/v2/Me"):
            content = {"userName": "ada@example.com"}
        elif len(asked.get("experiment_ids", ())) > 100:
            status, content = 400, {"error_code": "INVALID_PARAMETER_VALUE", "message": "Too many experiment_ids"}
        elif route.endswith("experiments/create") and self.headers["Authorization"] and asked["name"][0] != "/":
            status, content = 400, {"error_code": "INVALID_PARAMETER_VALUE", "message": "Must be an absolute path"}
        elif asked.get("name") == "closed":
            status, content = 403, {"error_code": "PERMISSION_DENIED", "message": REFUSAL}
        else:
            if route.endswith("/search"):
                body = json.dumps(asked | {"max_results": 60 if "experiments" in route else 2}).encode()
            kind = {"Content-Type": "application/json"}
            passed = self.server.behind.request(self.command, self.path, content=body, headers=kind)
            status, content = passed.status_code, passed.json() if passed.text.startswith("{") else {}
        self.send_response(status)
        self.send_header("Content-Length", str(len(encoded := json.dumps(content).encode())))
        self.end_headers()
        self.wfile.write(encoded)

    do_GET = do_POST = do_PUT = answer

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def gate(tmp_path_factory, used_home):
    folder, port = tmp_path_factory.mktemp("team"), free_port()
    store = f"sqlite:///{shutil.copy(used_home / 'mlflow.db', folder)}"
    server = [sys.executable, "-m", "mlflow", "server", "--workers", "1", "--port", port, "--backend-store-uri", store]
    server += ["--no-serve-artifacts", "--default-artifact-root", (folder / "artifacts").as_uri()]
    environment = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with (
        running(server, folder / "log", env=environment, cwd=folder) as wait_for,
        httpx.Client(base_url=f"http://127.0.0.1:{port}", trust_env=False, timeout=60) as behind,
        ThreadingHTTPServer(("127.0.0.1", 0), Gate) as front,
    ):
        wait_for(lambda: "startup complete" in (folder / "log").read_text() and behind.get("/health").is_success)
        front.behind = behind
        threading.Thread(target=front.serve_forever, args=[0.01], daemon=True).start()
        yield f"http://127.0.0.1:{front.server_port}"
        front.shutdown()


@pytest.fixture
def server(gate, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", gate)
    return connect()


@pytest.fixture
def databricks(gate, monkeypatch, tmp_path):
    """A token, and the kind of sign-in, so that the SDK asks no other host for one."""
    (profiles := tmp_path / "profiles").write_text(f"[team]\nhost = {gate}\ntoken = made-up\nauth_type = pat\n")
    monkeypatch.setenv("DATABRICKS_CONFIG_FILE", str(profiles))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "databricks://team")
    return connect()


def test_runs_are_found_beyond_the_first_page_and_the_hundredth_experiment(server):
    with parent_run("crowded", "parent", {}, {}) as parent:
        owner = server.get_run(parent.run_id).data.tags[OWNER_TAG]
    ids = [server.create_experiment(f"a teammate's {number}") for number in range(125)]
    tags, now = {OWNER_TAG: owner, LOCK_TAG: "gone", REPORT_TAG: REPORT_FILE}, int(1000 * time.time())
    # Experiments are listed latest first, so the latest run is in the last page.
    left = [server.create_run(each, now + age, tags) for age, each in enumerate([ids[-1], *[ids[0]] * 3])]
    left += [server.create_run(ids[-1], tags={"mlflow.parentRunId": left[0].info.run_id}) for _ in range(5)]
    end_abandoned_runs(server)
    assert [server.get_run(run.info.run_id).info.status for run in left] == ["KILLED"] * 9
    assert _find_run(server, None).info.run_id == left[3].info.run_id
    assert _find_run(server, left[1].info.run_id[:8]).info.run_id == left[1].info.run_id


def test_logging_again_to_a_server_makes_no_duplicate_and_no_link_to_loopback(server):
    results = [Result(Cell("m", "fog", "splitcp", alpha), metrics={"coverage": 0.5}) for alpha in (0.1, 0.2, 0.3)]
    with parent_run("again", "parent", {}, {}, FLOW_RUN) as parent:
        for _ in range(2):
            log_results("pass", parent, results, {}, {})
    runs = mlflow.search_runs([parent.experiment_id], output_format="list")
    assert len(runs) == 4
    for note in (run.data.tags["mlflow.note.content"] for run in runs):
        assert "0123" in note
        assert "127.0.0.1" not in note


@pytest.mark.parametrize(("is_remote", "asked", "shown"), [(True, "", False), (True, "1", True), (False, "", True)])
def test_examples_reach_a_remote_store_only_when_asked(request, used_home, home, monkeypatch, is_remote, asked, shown):
    (stored,) = used_home.glob("mlartifacts/*/artifacts/results.json")
    thumbnail = Findings.from_json(stored.read_text(), "").examples[0].jpeg
    monkeypatch.setenv(SHARE_VARIABLE, asked)
    if is_remote:
        request.getfixturevalue("server")
    else:
        home.mkdir()
        shutil.copy(used_home / "mlflow.db", home)
    with parent_run("examples", "parent", {}, {}) as parent:
        letter = {"version": 1, "parent": vars(parent), "findings": stored.read_text(), "skipped": {}}
        (folder := unlogged_folder() / parent.run_id).mkdir(parents=True)
        (folder / "000000.json").write_text(json.dumps(letter | {"status": "FINISHED"}))
    deliver_late()
    sent = {path.name: path.read_bytes() for path in Path(connect().download_artifacts(parent.run_id, "")).iterdir()}
    holders = {name for name, content in sent.items() if thumbnail.encode() in content}
    assert (REPORT_FILE in sent, holders) == (True, {REPORT_FILE, "results.json"} if shown else set())


def test_a_servers_refusal_keeps_its_remedy(server):
    with pytest.raises(EacpError, match="Ask for the role Writer"), parent_run("closed", "parent", {}, {}):
        pass


@pytest.mark.parametrize(("name", "path"), [("eacp", "/Users/ada@example.com/eacp"), ("/Shared/ours", "/Shared/ours")])
def test_databricks_gets_an_absolute_name_and_its_own_links(databricks, gate, name, path):
    with parent_run(name, "parent", {}, {}, FLOW_RUN) as parent:
        assert databricks.get_experiment(parent.experiment_id).name == path
    assert "127.0.0.1" not in str(databricks.get_run(parent.run_id).data.tags)
    [page] = how_to_open(results_address(parent.experiment_id))
    assert page.startswith(f"{gate}/ml/experiments/{parent.experiment_id}?")


@pytest.mark.parametrize("store", ["server", "databricks"])
def test_the_doctor_gets_an_answer(request, store):
    request.getfixturevalue(store)
    with patch.dict(os.environ):
        assert [each.text for each in doctor.check("MLflow")] == [os.environ["MLFLOW_TRACKING_URI"], "answers"]


def open_store():
    with explaining_failures("open"):
        return connect().search_experiments()


def test_the_remedy_for_an_old_database_works_as_printed(tmp_path, monkeypatch):
    """The tables are those of MLflow's own migrations, up to the last that leaves none missing."""
    monkeypatch.setenv("EACP_HOME", str(home := tmp_path / "Ada's home"))
    home.mkdir()
    config = Config()
    config.set_main_option("script_location", str(Path(mlflow.__file__).parent / "store" / "db_migrations"))
    config.set_main_option("sqlalchemy.url", uri := f"sqlite:///{home / 'mlflow.db'}")
    Base.metadata.create_all(engine := create_engine(uri))
    revisions = [each.revision for each in ScriptDirectory.from_config(config).walk_revisions()]
    with engine.begin() as config.attributes["connection"]:
        command.upgrade(config, revisions[1])
    engine.dispose()

    with pytest.raises(EacpError, match="back the database up") as failure:
        open_store()
    subprocess.run(str(failure.value).splitlines()[-1], shell=True, check=True, capture_output=True)
    assert [each.name for each in open_store()] == ["Default"]
    with closing(sqlite3.connect(home / "mlflow.db")) as database:
        assert database.execute("SELECT version_num FROM alembic_version").fetchall() == [(revisions[0],)]
