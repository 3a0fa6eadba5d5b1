import subprocess
import sys
from contextlib import contextmanager

import httpx
import pytest

from eacp import InputError
from processes import free_port
from tasks.services.passwords import MLFLOW_PASSWORD, MLFLOW_SECRET, PREFECT_PASSWORD, check_mlflow_password
from tasks.services.supervisor import Listener, _mlflow_service, check_listeners

OURS, PUBLIC = "a-password-of-ours", "password1234"
BOTH = {PREFECT_PASSWORD: f"me:{OURS}", MLFLOW_PASSWORD: OURS}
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
def test_only_our_password_opens_accounts_that_were_made_with_the_public_one(given, home):
    home.mkdir()
    subprocess.run([sys.executable, "-c", OLD_ACCOUNTS], cwd=home, check=True)
    given({MLFLOW_PASSWORD: OURS})
    with mlflow_server(home) as client:
        page, address = "/api/2.0/mlflow/experiments/get?experiment_id=0", str(client.base_url)
        answers = [client.get(page, auth=auth).status_code for auth in (None, ("admin", PUBLIC), ("admin", OURS))]
        assert answers == [401, 401, 200]
        assert client.get("/ajax-api/3.0/mlflow/assistant/config", auth=("admin", OURS)).status_code in (403, 404)
        check_mlflow_password(address)
        given({MLFLOW_PASSWORD: "one that MLflow never read"})
        with pytest.raises(InputError, match="has another password"):
            check_mlflow_password(address)


@pytest.mark.system
def test_loopback_gets_no_assistant_and_another_site_gets_nothing(given, home):
    given({})
    with mlflow_server(home) as client:
        assert client.get("/ajax-api/3.0/mlflow/assistant/config").status_code == 404
        assert client.post("/ajax-api/3.0/mlflow/assistant/message", json={}).status_code == 404
        search = "/api/2.0/mlflow/experiments/search"
        headers = ({}, {"Host": "other.test"}, {"Origin": "http://other.test"})
        answers = [client.post(search, json={"max_results": 1}, headers=each).status_code for each in headers]
        assert answers == [200, 403, 403]
