import subprocess
import sys
from pathlib import Path

import httpx
import pandas as pd
import pytest

from eacp.store.entry import Entry
from processes import BIN, free_port, running
from served import wait_for

RUN = [sys.executable, "-m", "eacp", "run", "experiment.yaml"]


@pytest.mark.slow
def test_what_mlflow_missed_in_an_outage_is_logged_by_the_next_run(
    workplace, quick_eacp, home, mlflow_runs, monkeypatch, shared_prefect
):
    address = f"http://127.0.0.1:{(port := free_port())}"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", address)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    monkeypatch.setenv("MLFLOW_SERVER_ENABLE_JOB_EXECUTION", "false")
    server = [
        BIN / "mlflow",
        "server",
        "--workers=1",
        f"--port={port}",
        f"--backend-store-uri=sqlite:///{home}/mlflow.db",
    ]

    def wait_for_server():
        wait_for(lambda: httpx.get(f"{address}/health").is_success)

    second = next(
        entry
        for entry in Entry.all()
        if (entry.description().data, entry.description().adapter) == ("unlabelled", "none")
    )
    with second.lock(), running(server, workplace / "server.log"):
        wait_for_server()
        cut = subprocess.Popen([*RUN, "--name=cut", "--json=cut.json"], stderr=subprocess.PIPE, text=True)
        assert any("Waiting for another run" in line for line in cut.stderr)
    assert "The results are kept" in cut.communicate()[1].splitlines()[-1]
    assert (cut.returncode, len(mlflow_runs("cut"))) == (1, 1 + 5)
    assert Path("cut.json").read_text() == Path("rows.json").read_text()

    with running(server, workplace / "server.log"):
        wait_for_server()
        assert "Logged the results" in quick_eacp("run", "experiment.yaml", "--method=naive", "--name=next").stderr
    parent, *children = mlflow_runs("cut")
    assert [run.info.status for run in (parent, *children)] == ["FINISHED"] * 11
    assert list(workplace.glob(f"mlartifacts/*/{parent.info.run_id}/artifacts/report.html"))


@pytest.mark.slow
def test_four_runs_at_once_share_one_home(workplace, mlflow_runs, home):
    for entry in Entry.all():
        entry.remove()
    runs = [
        subprocess.Popen([*RUN, "--name=crowd", f"--json={number}.json"], stderr=subprocess.PIPE, text=True)
        for number in range(4)
    ]
    messages = "".join(run.communicate()[1] for run in runs)
    assert [run.returncode for run in runs] == [0] * 4, messages
    assert (messages.count("rows/s"), "locked" in messages) == (5, False), "each pass runs once"
    assert [run.info.status for run in mlflow_runs("crowd")] == ["FINISHED"] * 4 * 11
    for number in range(4):
        pd.testing.assert_frame_equal(pd.read_json(f"{number}.json"), pd.read_json("rows.json"), rtol=1e-4)
