import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import httpx
import numpy as np
import pytest

from eacp import InputError
from eacp.experiment.results import Cell, Findings, Result
from processes import free_port
from tasks.services.listener import Listener
from tasks.services.passwords import MLFLOW_PASSWORD, MLFLOW_SECRET, PREFECT_PASSWORD, check_mlflow_password
from tasks.services.status import Status
from tasks.services.supervisor import _mlflow_service, check_listeners
from tasks.tracking.runs import parent_run
from tasks.tracking.store import connect
from tasks.tracking.summary import log_summary, read_findings

OURS, PUBLIC = "a-password-of-ours", "password1234"
BOTH = {PREFECT_PASSWORD: f"me:{OURS}", MLFLOW_PASSWORD: OURS}
RESULTS = [Result(Cell("m", "fog", "splitcp", 0.1), error="none was run")]
OLD_ACCOUNTS = f"""
from mlflow.server.auth.sqlalchemy_store import SqlAlchemyStore
(store := SqlAlchemyStore()).init_db("sqlite:///basic_auth.db")
store.create_user("admin", "{PUBLIC}", is_admin=True)
"""


@pytest.fixture
def given(monkeypatch):
    monkeypatch.setattr(Listener, "check_free", lambda *_: None)  # so that no test opens a port beyond loopback

    def set_only(variables):
        for name in (PREFECT_PASSWORD, MLFLOW_PASSWORD, MLFLOW_SECRET):
            monkeypatch.delenv(name, raising=False)
        for name, value in variables.items():
            monkeypatch.setenv(name, value)

    return set_only


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1"])
@pytest.mark.parametrize(
    ("variables", "missing"),
    [
        ({}, [*BOTH]),
        ({PREFECT_PASSWORD: f"me:{OURS}", MLFLOW_SECRET: "key"}, [MLFLOW_PASSWORD]),
        (BOTH | {MLFLOW_PASSWORD: PUBLIC}, [MLFLOW_PASSWORD]),
        (BOTH | {MLFLOW_PASSWORD: "short"}, [MLFLOW_PASSWORD]),
        (BOTH | {PREFECT_PASSWORD: "me:"}, [PREFECT_PASSWORD]),
    ],
)
def test_beyond_loopback_each_server_needs_a_password(given, host, variables, missing):
    given(variables)
    with pytest.raises(InputError) as refusal:
        check_listeners(Listener(host, 1), Listener(host, 2))
    assert [name for name in BOTH if name in str(refusal.value)] == missing
    assert OURS not in str(refusal.value)


@pytest.mark.parametrize(
    ("host", "variables", "own_prefect"),
    [("localhost", {}, True), ("0.0.0.0", BOTH, True), ("0.0.0.0", {MLFLOW_PASSWORD: OURS}, False)],
)
def test_what_may_start_asks_for_the_password_that_was_set(given, host, variables, own_prefect):
    given(variables)
    check_listeners(Listener(host, 1) if own_prefect else None, listener := Listener(host, 2))
    service = _mlflow_service(listener, "sqlite:///mlflow.db")
    assert ("basic-auth" in service.arguments, OURS in str(service.arguments)) == (bool(variables), False)


def test_one_port_cannot_serve_both():
    with pytest.raises(InputError, match="Give each its own"):
        check_listeners(Listener("127.0.0.1", 1), Listener("127.0.0.1", 1))


def test_a_browser_may_use_the_machines_name_in_lower_case_or_any_of_its_addresses(monkeypatch):
    addresses = [(socket.AF_INET, "192.0.2.7"), (socket.AF_INET6, "2001:db8::7"), (-1, "00:00:5e:00:53:07")]
    card = [SimpleNamespace(family=family, address=address) for family, address in addresses]
    monkeypatch.setattr("psutil.net_if_addrs", lambda: {"eth0": card})
    monkeypatch.setattr(socket, "gethostname", lambda: "Adas-Box.local")
    hosts = ("adas-box", "adas-box.local", "192.0.2.7", "[2001:db8::7]", "0.0.0.0")
    assert {*Listener("0.0.0.0", 5000).origins()} == {"https://adas-box.local", *(f"http://{h}:5000" for h in hosts)}


@pytest.fixture
def tables(home, used_home):
    """MLflow's, which are slow to make."""
    home.mkdir()
    shutil.copy(used_home / "mlflow.db", home)


@contextmanager
def mlflow_server(home):
    listener = Listener("127.0.0.1", free_port())
    service = _mlflow_service(listener, f"sqlite:///{home / 'mlflow.db'}")
    service.start()
    try:
        service.wait_until_ready()
        with httpx.Client(base_url=listener.inside, trust_env=False, timeout=60) as client:
            yield client
    finally:
        service.stop()


@pytest.mark.system
def test_only_our_password_opens_accounts_that_were_made_with_the_public_one(given, home, tables, monkeypatch):
    monkeypatch.setattr(socket, "gethostname", lambda: "Adas-Box")
    monkeypatch.setenv("MLFLOW_SERVER_CORS_ALLOWED_ORIGINS", "https://proxy.test")
    subprocess.run([sys.executable, "-c", OLD_ACCOUNTS], cwd=home, check=True)
    given({MLFLOW_PASSWORD: OURS})
    with mlflow_server(home) as client:
        page, address = "/api/2.0/mlflow/experiments/get?experiment_id=0", str(client.base_url)
        answers = [client.get(page, auth=auth).status_code for auth in (None, ("admin", PUBLIC), ("admin", OURS))]
        assert answers == [401, 401, 200]
        assert client.get("/ajax-api/3.0/mlflow/assistant/config", auth=("admin", OURS)).status_code in (403, 404)
        check_mlflow_password(address)

        def search(host, origin, auth=("admin", OURS)):
            request = {"json": {"max_results": 1}, "headers": {"Host": host, "Origin": origin}, "auth": auth}
            return client.post("/api/2.0/mlflow/experiments/search", **request).status_code

        name = f"adas-box:{client.base_url.port}"
        assert [search(name, f"http://{name}"), search("proxy.test", "https://proxy.test")] == [200, 200]
        assert search("192.0.2.7:5000", "http://localhost") == 200
        assert [search(name, "http://other.test"), search("other.test", "http://localhost", None)] == [403, 401]
        given({MLFLOW_PASSWORD: "one that MLflow never read"})
        with pytest.raises(InputError, match="has another password"):
            check_mlflow_password(address)


@pytest.mark.system
def test_loopback_gets_no_assistant_and_another_site_gets_nothing(given, home, tables):
    given({})
    with mlflow_server(home) as client:
        assert client.get("/ajax-api/3.0/mlflow/assistant/config").status_code == 404
        assert client.post("/ajax-api/3.0/mlflow/assistant/message", json={}).status_code == 404
        search = "/api/2.0/mlflow/experiments/search"
        headers = ({}, {"Host": "other.test"}, {"Origin": "http://other.test"})
        answers = [client.post(search, json={"max_results": 1}, headers=each).status_code for each in headers]
        assert answers == [200, 403, 403]


@pytest.mark.system
def test_the_server_gets_a_teammates_files_whoever_uses_a_name_first(
    given, home, tables, tmp_path, monkeypatch, quick_eacp
):
    """The teammate could write in the server's folder, as one whose home has the same path seems able to."""

    def run(name, title):
        with parent_run(name, title, {}, {}) as parent:
            log_summary(parent, Findings(title, RESULTS), {}, None)
        assert read_findings(parent.run_id).title == title
        return connect().get_run(parent.run_id), connect().get_experiment(parent.experiment_id).name

    def log_model(name):
        done = quick_eacp("calibrate", "outputs.npz", "--method=splitcp", f"--log-model={name}")
        assert done.exit_code == 0, done.output

    given({})
    Status().save()
    monkeypatch.chdir(tmp_path)
    np.savez("outputs", logits=5 * np.eye(3)[np.arange(30) % 3] - 1, labels=(np.arange(30) + (np.arange(30) < 4)) % 3)
    with mlflow_server(home) as client:
        run("host's", "the host first")
        log_model("host")
        with monkeypatch.context() as teammate:
            teammate.setenv("no_proxy", "127.0.0.1")
            teammate.setenv("EACP_HOME", str(tmp_path / "teammate"))
            teammate.setenv("MLFLOW_TRACKING_URI", str(client.base_url))
            (second, beside), (first, _) = run("host's", "a teammate second"), run("team's", "a teammate first")
            log_model("teammate")
            location = connect().get_model_version_download_uri("teammate", "1")
        assert (beside, second.info.artifact_uri.partition(":")[0]) == ("host's (shared)", "mlflow-artifacts")
        model = client.get(f"/api/2.0/mlflow-artifacts/artifacts{location.removeprefix('mlflow-artifacts:')}/MLmodel")
        assert "loader_module: eacp" in model.text

        later, name = run("team's", "the host second")
        assert (name, read_findings(first.info.run_id).title) == ("team's", "a teammate first")
        page = client.get("/get-artifact", params={"path": "results.json", "run_uuid": later.info.run_id})
        assert page.json()["title"] == "the host second"
