import json
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import pandas as pd
import pytest
from mlflow import MlflowClient


@pytest.mark.slow
def test_a_monitor_is_quiet_then_warns_once_through_a_kill_and_an_outage(
    workplace, eacp, home, mlflow_runs, fair_photos, make_photos, fade, probabilities_of, closed_port, monkeypatch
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

    def events():
        with closing(sqlite3.connect(home / "prefect" / "prefect.db")) as database:
            return [
                json.loads(row[0]) for row in database.execute("select payload from events where event like 'eacp%'")
            ]

    clean = probabilities_of(make_photos(workplace / "inbox" / "monday", 64, seed=5, labelled=False))
    run = eacp(*arguments)
    assert (run.returncode, "All quiet" in run.stdout, events()) == (0, True, []), run.stderr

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
        run = eacp(*arguments)
    assert (run.returncode, "ALERT" in run.stdout) == (1, True), run.stderr
    assert "Cannot log to MLflow" in run.stderr.splitlines()[-1]

    labels = "".join(f"monday/{row:03}.png,0\n" for row in range(64))
    (workplace / "inbox" / "labels.csv").write_text("file,label\n" + labels)
    run = eacp(*arguments)
    assert (run.returncode, "No new images.\nStill low" in run.stdout) == (0, True), run.stderr
    ((event,), names) = events(), pd.read_parquet(record)["id"]
    assert (event["images"], event["level"], len(names), names.is_unique) == (640, 0.85, 704, True)

    (logged,) = mlflow_runs("eacp monitor")
    client = MlflowClient(f"sqlite:///{home / 'mlflow.db'}")

    def history(name):
        return sorted((point.step, point.value) for point in client.get_metric_history(logged.info.run_id, name))

    assert logged.info.status == "FINISHED"
    assert history("n") == [(step, 64) for step in range(11)]
    assert [value < 0.85 for _, value in history("estimated_splitcp_coverage")] == [False] + [True] * 10
    assert history("splitcp_coverage") == [(0, (clean[:, 0] >= fair_photos[1]).mean())]


def test_a_missing_folder_is_refused_before_a_server_starts(quick_eacp, fair_photos, model_name, home):
    run = quick_eacp(
        "monitor", fair_photos[0].with_name("fiar"), "--model", model_name, "--calibration", fair_photos[0]
    )
    assert (run.exit_code, "Did you mean 'fair'" in run.stderr) == (2, True)
    assert not (home / "prefect").exists()
