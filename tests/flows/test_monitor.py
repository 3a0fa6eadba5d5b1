import json
import shlex
import signal
import sqlite3
import subprocess
import sys
import time
import uuid
from contextlib import closing

import pandas as pd
import pytest
from mlflow import MlflowClient
from prefect.events import emit_event


def events(home, name="eacp%"):
    with closing(sqlite3.connect(home / "prefect" / "prefect.db")) as database:
        rows = database.execute("select payload from events where event like ? order by received", [name])
        return [json.loads(payload) for (payload,) in rows]


@pytest.fixture
def new_events(shared_prefect, prefect_home):
    """Those of this test, on the shared server. It stores events in order, so all are in once a last one is."""

    def stored():
        emit_event(last := uuid.uuid4().hex, {"prefect.resource.id": "test"})
        deadline = time.monotonic() + 120
        while not events(prefect_home, last):
            assert time.monotonic() < deadline
            time.sleep(0.05)
        return events(prefect_home)

    before = len(stored())
    return lambda: stored()[before:]


@pytest.mark.slow
def test_late_labels_outrank_a_quiet_estimate_and_a_run_stores_only_what_is_new(
    workplace,
    quick_eacp,
    home,
    mlflow_runs,
    fair_photos,
    make_photos,
    probabilities_of,
    new_events,
    prefect_home,
    monkeypatch,
):
    # Or the digests of files that are under two seconds old would be stored only by the second run.
    monkeypatch.setattr("eacp.store.index.SETTLING_NANOSECONDS", 0)

    def run(*more):
        done = quick_eacp("monitor", "inbox", "--model=demo:narrow@net.safetensors", "--calibration=fair", *more)
        assert done.exit_code == 0, done.stderr
        return done

    def stored():
        """But for the databases, whose pages come and go, and which get no file's name."""
        return sum(path.stat().st_size for path in home.rglob("*") if path.is_file() and ".db" not in path.name)

    clean = probabilities_of(make_photos(workplace / "inbox" / "monday", 1000, seed=5, labelled=False))
    (workplace / "inbox" / "labels.csv").write_text("file,label\nIMG_1.png,1\n")
    done = run("--step-size=1000")
    assert ("Unsure" in done.stdout, "No row of labels.csv matches" in done.stderr, new_events()) == (True, True, [])

    before = stored()
    make_photos(workplace / "inbox" / "tuesday", 1, seed=6, labelled=False)
    labels = [*clean[:23].argmax(axis=1), *clean[23:50].argmin(axis=1)]
    rows = "".join(f"monday/{row:03}.png,{label}\n" for row, label in enumerate(labels))
    (workplace / "inbox" / "labels.csv").write_text("file,label\n" + rows)
    assert "ALERT: measured from 50 labels, the sets cover 0.46" in run().stdout
    assert stored() - before < 15_000  # the folder's digests alone take 64,000 bytes
    assert new_events()
    assert not any(b"monday/999" in path.read_bytes() for path in [*home.rglob("*.db*"), *prefect_home.rglob("*.db*")])

    assert "Still low: measured from 50 labels" in run().stdout
    ((event,), (logged,)) = new_events(), mlflow_runs("eacp monitor")
    assert (event["basis"], event["coverage"], event["n_labelled"]) == ("labels", 0.46, 50)
    assert event["estimated_coverage"] > 0.85
    assert (logged.data.tags["eacp.status"], logged.data.tags["eacp.basis"]) == ("low", "labels")
    assert logged.data.metrics["coverage"] == 0.46


@pytest.mark.slow
def test_a_monitor_is_quiet_then_warns_once_through_a_kill_and_an_outage(
    workplace, quick_eacp, home, mlflow_runs, fair_photos, make_photos, fade, probabilities_of, closed_port, monkeypatch
):
    arguments = [
        "monitor",
        "inbox",
        "--model",
        "demo:narrow@net.safetensors",
        "--calibration",
        "fair",
        "--step-size",
        "64",
    ]

    clean = probabilities_of(make_photos(workplace / "inbox" / "monday", 64, seed=5, labelled=False))
    run = quick_eacp(*arguments)
    assert (run.exit_code, "No sign of shift" in run.stdout, events(home)) == (0, True, []), run.stderr

    fade(make_photos(workplace / "inbox" / "tuesday", 640, seed=6, labelled=False))
    (record,) = (home / "monitors").iterdir()
    with subprocess.Popen([sys.executable, "-m", "eacp", *arguments]) as killed:
        while not (record / "step-000002.parquet").exists() and killed.poll() is None:
            time.sleep(0.01)
        killed.kill()
    assert killed.returncode == -signal.SIGKILL

    with monkeypatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{closed_port}")
        patch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
        run = quick_eacp(*arguments)
    assert (run.exit_code, "ALERT" in run.stdout) == (1, True), run.stderr
    assert "Cannot log to MLflow" in run.stderr.splitlines()[-1]

    labels = "".join(f"monday/{row:03}.png,{label}\n" for row, label in enumerate(clean.argmax(axis=1)))
    (workplace / "inbox" / "labels.csv").write_text("file,label\n" + labels)
    run = quick_eacp(*arguments)
    assert (run.exit_code, "No new images.\nStill low" in run.stdout) == (0, True), run.stderr
    ((event,), names) = events(home), pd.read_parquet(record)["id"]
    assert (event["images"], event["level"], len(names), names.is_unique) == (640, 0.85, 704, True)

    (logged,) = mlflow_runs("eacp monitor")
    client = MlflowClient(f"sqlite:///{home / 'mlflow.db'}")

    def history(name):
        return sorted((point.step, point.value) for point in client.get_metric_history(logged.info.run_id, name))

    assert logged.info.status == "FINISHED"
    assert history("n") == [(step, 64) for step in range(11)]
    assert [value < 0.85 for _, value in history("estimated_splitcp_coverage")] == [False] + [True] * 10
    assert history("splitcp_coverage") == [(0, (clean.max(axis=1) >= fair_photos[1]).mean())]


@pytest.mark.slow
def test_labels_in_the_sheet_sound_the_alarm_and_the_commands_that_follow_run(
    workplace, quick_eacp, home, fair_photos, make_photos, fade, probabilities_of, new_events
):
    def run():
        method = ["--method=raps", "--set=raps.penalty=0.2", "--set=randomise=false", "--alpha=0.2"]
        choices = ["--sample=30", "--sheet=mine.csv", "--fail-on-alert", *method]
        return quick_eacp("monitor", "in box", "--model=demo:narrow@net.safetensors", "--calibration=fair", *choices)

    def fill_in(path):
        sheet = pd.read_csv(path)
        sheet.assign(label=[worst[int(name[:3])] for name in sheet["id"]]).to_csv(path, index=False)

    worst = probabilities_of(make_photos(workplace / "in box", 128, seed=5, labelled=False)).argmin(axis=1)
    done = run()
    assert (done.exit_code, "Added 30" in done.stdout, "eacp audit" in done.stdout) == (0, True, False), done.stderr
    fill_in("mine.csv")
    alert, again = run(), run()
    assert (alert.exit_code, "ALERT: measured from 30 labels" in alert.stdout) == (1, True), alert.stderr
    assert (again.exit_code, "Still low" in again.stdout, len(pd.read_csv("mine.csv"))) == (1, True, 30)
    (event,) = new_events()
    printed = [line.strip() for line in alert.stdout.splitlines() if line.startswith("  eacp ")][-4:]
    assert (event["basis"], event["commands"]) == ("labels", printed)
    assert alert.stdout.rstrip().endswith(printed[-1])

    predict, draw, audit, certify = (shlex.split(command)[1:] for command in printed)
    assert (quick_eacp(*predict).exit_code, quick_eacp(*draw).exit_code) == (0, 0)
    fill_in("to-label.csv")
    audited, certified = quick_eacp(*audit), quick_eacp(*certify)
    assert (audited.exit_code, "The sets fail" in audited.stdout) == (1, True), audited.stderr
    assert (certified.exit_code, "Guarantee" in certified.stdout) == (0, True), certified.stderr
    (record,) = (home / "monitors").iterdir()
    assert pd.read_csv("sets.csv")["size"].tolist() == pd.read_parquet(record)["size"].tolist()

    model = "--model=demo:narrow@net.safetensors"
    saved = quick_eacp("calibrate", "fair", model, "--certify=in box", "--known=to-label.csv", "--out=new.json")
    assert saved.exit_code == 0, saved.stderr
    fade(make_photos(workplace / "later", 64, seed=7, labelled=False))
    later = quick_eacp("monitor", "later", model, "--calibration=new.json", "--method=certified", "--fail-on-alert")
    assert (later.exit_code, "Unsure: the guarantee lasts" in later.stdout, len(new_events())) == (0, True, 1)


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--method=certified", "eacp calibrate --certify"),
        ("--method=tent+certified", "adapts anew"),
        ("--sheet=labels.xlsx", "Name a .csv file"),
        ("--sample=0", "sample"),
    ],
)
def test_what_cannot_work_is_refused_before_a_server_starts(quick_eacp, fair_photos, model_name, home, flag, message):
    run = quick_eacp("monitor", fair_photos[0], "--model", model_name, "--calibration", fair_photos[0], flag)
    assert (run.exit_code, message in run.stderr, (home / "prefect").exists()) == (2, True, False), run.stderr


def test_a_missing_folder_is_refused_before_a_server_starts(quick_eacp, fair_photos, model_name, home):
    run = quick_eacp(
        "monitor", fair_photos[0].with_name("fiar"), "--model", model_name, "--calibration", fair_photos[0]
    )
    assert (run.exit_code, "Did you mean 'fair'" in run.stderr) == (2, True)
    assert not (home / "prefect").exists()
