"""The command itself costs ten processes, so most cases run one check in this process."""

import os
import sqlite3
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from unittest.mock import patch

import prefect
import pytest
from cards import OLD_DRIVER, fit_cards
from prefect.settings import PREFECT_API_URL, temporary_settings

from object_store import object_store
from tasks import doctor
from tasks.services.status import Status, up_lock

SECRET = "hunter2-Zq7"


def examine(subject, **variables):
    """What is said, and of that the problems."""
    with patch.dict(os.environ, {name: str(value) for name, value in variables.items()}):
        findings = list(doctor.check(subject))
    said = "\n".join(f"{each.subject}: {each.text}" for each in findings)
    assert "hunter2" not in said
    assert "Zq7" not in said
    return said, " ".join(each.text for each in findings if each.is_problem)


@pytest.mark.slow
def test_a_sound_installation_fits_one_screen_and_is_left_as_it_was(eacp, home):
    run = eacp("doctor")
    assert (run.returncode, run.stderr) == (0, ""), run.stdout
    lines = [line for line in run.stdout.splitlines() if str(home) not in line]
    assert (len(lines) <= 24, max(map(len, lines)) <= 80, lines[-1]) == (True, True, "No problem found.")
    assert not home.exists()


@pytest.mark.slow
def test_all_may_be_broken_at_once(eacp, tmp_path, monkeypatch, closed_port):
    (tmp_path / "torch.py").write_text("import os; os.abort()")
    (tmp_path / "file").touch()
    (tmp_path / "mine.py").write_text("import os; print('[\"noise'); raise ValueError(os.environ['MY_API_KEY'])")
    for name, value in {
        "PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")]),
        "EACP_HOME": tmp_path / "file" / "home",
        "EACP_PLUGINS": tmp_path / "mine.py",
        "EACP_CACHE": f"s3://me:{SECRET}@bucket/cache",
        "MY_API_KEY": SECRET * 60,
        "PREFECT_API_REQUEST_TIMEOUT": "soon",
        "MLFLOW_TRACKING_URI": f"http://me:{SECRET}@127.0.0.1:{closed_port}/?token={SECRET}",
    }.items():
        monkeypatch.setenv(name, str(value))
    run = eacp("doctor")
    said = " ".join(run.stdout.split())
    assert (run.returncode, run.stderr, "hunter2" in said, "Zq7" in said) == (1, "", False, False), said
    for problem in (
        "torch PROBLEM: The check crashed",
        "Not a directory. Set EACP_HOME",
        "with no key in it",
        "mine.py, line 1: ValueError: ***",
        "request_timeout: Input should be a valid number",
        "Connection refused. Check that it is running",
        "Problems: 6.",
    ):
        assert problem in said


def test_a_check_that_hangs_is_given_up(quick_eacp, monkeypatch):
    program = "import time; time.sleep(60)"
    for name, value in {"PROGRAM": program, "MOST_SECONDS": 0.2, "CHECKS": {"home": doctor.CHECKS["home"]}}.items():
        monkeypatch.setattr(doctor, name, value)
    run = quick_eacp("doctor")
    assert (run.exit_code, "PROBLEM: The check did not end" in run.stdout) == (1, True)


def test_each_card_is_shown_with_why_it_is_of_use_or_not(monkeypatch):
    fit_cards(monkeypatch, (6, 1), (8, 6))
    said, problems = examine("torch")
    assert "cuda:1: Card 1, with bf16" in said
    assert "auto: runs on cuda:1 in bf16" in said
    assert problems.startswith("Card 0 cannot be used")
    fit_cards(monkeypatch, error=OLD_DRIVER)
    assert "Update the driver" in examine("torch")[1]


def test_a_missing_torch_is_a_problem():
    with patch.dict("sys.modules", torch=None):
        assert "Install torch and torchvision again" in examine("torch")[1]


def test_a_full_disk_is_a_problem(monkeypatch):
    monkeypatch.setattr("tasks.doctor.machine.free_bytes", lambda folder: 40_000_000)
    said, problems = examine("home")
    assert ("40.0 MB free" in said, "eacp cache prune" in problems) == (True, True)


@pytest.mark.parametrize(
    ("subject", "variable", "value", "remedy"),
    [
        ("settings", "EACP_DATA", "nowhere", "is no folder"),
        ("settings", "EACP_MIRROR", f"me:{SECRET}@mirror", "not a web address"),
        ("MLflow", "MLFLOW_TRACKING_URI", f"postgresql+psycopg://me:{SECRET}@127.0.0.1:PORT/db", "it is running"),
        ("MLflow", "MLFLOW_TRACKING_URI", f"postgresql+psycopg://127.0.0.1:PORT/db?password={SECRET}", "it is running"),
        ("MLflow", "MLFLOW_TRACKING_URI", f"postgresql+psycopg2://me:a {SECRET}@127.0.0.1:PORT/db", "extra 'postgres'"),
        ("MLflow", "MLFLOW_TRACKING_URI", f"postgresql:/me:{SECRET}@127.0.0.1:PORT/db", "MLFLOW_ variables"),
        ("MLflow", "MLFLOW_TRACKING_URI", f"htp://me:{SECRET}@127.0.0.1:PORT", "MLFLOW_ variables"),
        ("Ray", "EACP_RAY", f"me:{SECRET}@127.0.0.1:PORT", "Connection refused. Start it"),
    ],
)
def test_a_bad_setting_has_a_remedy_and_shows_no_secret(closed_port, subject, variable, value, remedy):
    assert remedy in examine(subject, **{variable: value.replace("PORT", str(closed_port))})[1]


@pytest.mark.parametrize(
    ("variables", "text"),
    [
        ({"PREFECT_API_AUTH_STRING": f"me:{SECRET}"}, f"bad password '{SECRET}'"),
        ({"HF_TOKEN": f"{SECRET}\n"}, f"Illegal header value b'{SECRET}\\n'"),
        ({"MLFLOW_TRACKING_URI": "http://me:hunter2/Zq7x@127.0.0.1"}, "invalid port: 'hunter2'"),
        ({"MLFLOW_TRACKING_URI": "http://me:hunter2%21@127.0.0.1"}, "no such login: hunter2!"),
        ({"MLFLOW_TRACKING_URI": f"http://127.0.0.1?sig={SECRET}"}, f"failed with url: /?sig={SECRET}/api"),
        ({}, f"sent Authorization: Bearer {SECRET}"),
        ({}, f"cannot use host=db password={SECRET}"),
        ({}, f"cannot reach https://me:{SECRET}@127.0.0.1/x?sig={SECRET}"),
    ],
)
def test_no_secret_gets_out_in_an_errors_text(variables, text):
    with patch("tasks.doctor.machine.home", side_effect=RuntimeError(text)):
        assert examine("home", **variables)[1].startswith(f"RuntimeError: {text[:8]}")


def test_prefect_is_asked(shared_prefect, closed_port):
    said, problems = examine("Prefect")
    assert (f"answers, version {prefect.__version__}" in said, problems) == (True, "")
    with temporary_settings({PREFECT_API_URL: f"http://me:{SECRET}@127.0.0.1:{closed_port}/api"}):
        assert "does not answer. Start it" in examine("Prefect")[1]


def test_the_servers_of_eacp_up_are_asked(prefect_address, home, closed_port):
    Status(mlflow=f"http://127.0.0.1:{closed_port}", api=prefect_address).save()
    assert examine("eacp up") == ("eacp up: is not running", "")
    with up_lock():
        said, problems = examine("eacp up")
    assert ("Prefect answers" in said, problems.startswith("MLflow does not answer")) == (True, True)


def test_mlflows_database_is_read_and_never_made_or_migrated(workplace, home):
    assert examine("MLflow")[0].endswith("answers")
    for version, problem in (("451aebb31d03", "mlflow db upgrade"), ("ffffffffffff", "of a newer MLflow")):
        with closing(sqlite3.connect(home / "mlflow.db")) as database, database:
            database.execute("update alembic_version set version_num = ?", [version])
        before = (home / "mlflow.db").read_bytes()
        assert problem in examine("MLflow")[1]
        assert (home / "mlflow.db").read_bytes() == before
    (home / "mlflow.db").write_text("not a database, by a long way")
    assert "restore a backup" in examine("MLflow")[1]
    for uri in (f"sqlite:///{workplace}/new/team.db", workplace / "new"):
        examine("MLflow", MLFLOW_TRACKING_URI=uri)
        assert not (workplace / "new").exists()


def test_a_server_that_refuses_us(monkeypatch):
    class Refusing(BaseHTTPRequestHandler):
        def do_POST(self):
            self.rfile.read(int(self.headers["Content-Length"]))
            self.send_error(401, explain=self.headers["Authorization"])

    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.handle_request, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        assert "It refused us" in examine("MLflow", MLFLOW_TRACKING_URI=address, MLFLOW_TRACKING_TOKEN=SECRET)[1]


def test_a_cache_on_s3_is_asked_and_not_written_to():
    with object_store() as store:
        bucket = store.new_bucket()
        store.requests.clear()
        assert examine("cache", EACP_CACHE=f"s3://{bucket}/cache", **store.environment)[0].endswith("entries: 0")
        assert "there is no bucket" in examine("cache", EACP_CACHE="s3://absent/cache", **store.environment)[1]
    assert {method for method, _ in store.requests} <= {"GET", "HEAD"}
