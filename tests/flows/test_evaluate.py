import json
import os
import signal
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import yaml
from PIL import Image

import stand_ins
from eacp.data.sources import DataSource
from eacp.store.entry import Entry

RUNNING = "Running on cpu in fp32"
MODEL = "demo:narrow@net.safetensors"


def prefect_rows(home, query):
    with closing(sqlite3.connect(home / "prefect" / "prefect.db")) as database:
        return database.execute(query).fetchall()


def test_a_good_run_prints_a_table_and_no_chatter(first_run):
    folder, run = first_run
    assert run.returncode == 0, run.stderr
    assert all(line.startswith((MODEL, "Setting up", RUNNING)) for line in run.stderr.splitlines()), run.stderr
    assert run.stderr.count(RUNNING) == 1
    assert "rows/s" in run.stderr
    assert "target  coverage" in run.stdout
    assert f"mlflow ui --backend-store-uri 'sqlite:///{folder}/home/mlflow.db'" in run.stdout
    assert not {"mlruns", "mlflow.db", "mlartifacts"} & {path.name for path in folder.iterdir()}


def test_the_figures_are_those_of_a_plain_loop(first_run, probabilities_of):
    folder = first_run[0]

    def true_and_all_probabilities(name):
        probabilities = probabilities_of(folder / name)
        labels = np.loadtxt(folder / name / "labels.csv", int, delimiter=",", skiprows=1, usecols=1)
        return probabilities[np.arange(len(labels)), labels], probabilities

    threshold = np.sort(true_and_all_probabilities("calibration")[0])[9]
    true, every = true_and_all_probabilities("fog/3")
    rows = {(row["shift"], row["method"]): row for row in json.loads((folder / "rows.json").read_text())}
    assert list(rows) == [
        (s, m) for s in ("fog/3", "unlabelled") for m in ("splitcp", "ecp2", "eacp2", "auto", "oracle")
    ]
    row = rows["fog/3", "splitcp"]
    assert (row["model"], row["alpha"], row["n"]) == (MODEL, 0.1, 65)
    assert row["coverage"] == pytest.approx((true >= threshold).mean())
    assert row["mean_size"] == pytest.approx((every >= threshold).sum(axis=1).mean())
    assert rows["fog/3", "oracle"]["coverage"] == pytest.approx(60 / 65)
    blind = rows["unlabelled", "eacp2"]
    assert (blind["coverage"], blind["accuracy"], blind["n"]) == (None, None, 20)
    assert blind["mean_size"] > 0 < blind["estimated_coverage"]


def test_mlflow_has_a_parent_and_a_child_for_each_cell(workplace, mlflow_runs):
    parent, *children = mlflow_runs()
    assert {run.info.status for run in [parent, *children]} == {"FINISHED"}
    assert [child.data.tags["mlflow.parentRunId"] for child in children] == [parent.info.run_id] * 10
    by_cell = {(child.data.params["shift"], child.data.params["method"]): child.data for child in children}
    for row in json.loads((workplace / "rows.json").read_text()):
        logged = by_cell[row["shift"], row["method"]].metrics
        assert (logged.get("coverage"), logged.get("mean_size")) == (row["coverage"], row["mean_size"])
    wanted = {"model": MODEL, "corruption": "fog", "severity": "3", "alpha": "0.1", "tta_similarity_margin": "0.5"}
    assert wanted.items() <= by_cell["fog/3", "eacp2"].params.items()
    assert by_cell["fog/3", "eacp2"].metrics["adapter_seen"] == 65

    artifacts = workplace / "home" / "mlartifacts" / parent.info.run_id / "artifacts"
    assert yaml.safe_load((artifacts / "experiment.yaml").read_text())["ecp"]["floor"] is True
    assert json.loads((artifacts / "versions.json").read_text())["numpy"] == np.__version__
    assert len((artifacts / "results.csv").read_text().splitlines()) == 11
    assert Image.open(artifacts / "coverage_against_size.png").width > 500


def test_prefect_has_the_tasks_under_telling_names(workplace, home):
    assert prefect_rows(home, "select state_type from flow_run") == [("COMPLETED",)]
    states = dict(prefect_rows(home, "select name, state_type from task_run"))
    assert set(states.values()) == {"COMPLETED"}
    assert {
        "fetch data: fog/3",
        f"cache logits: {MODEL} on fog/3",
        f"calibrate: {MODEL} on calibration",
        f"adapt: {MODEL} + eta on fog/3",
        f"evaluate: {MODEL} + eta on fog/3",
        f"log: {MODEL} on fog/3",
    } <= set(states)
    assert prefect_rows(home, "select * from log where message like '%passed the entropy filter%'")
    assert prefect_rows(home, f"select * from log where message = '{RUNNING}'")


def test_new_alphas_and_rules_run_no_network_and_can_log_elsewhere(
    workplace, quick_eacp, mlflow_runs, monkeypatch, shared_prefect
):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{workplace / 'team.db'}")
    (workplace / "home" / "mlflow.db").rename(workplace / "team.db")
    run = quick_eacp(
        "run", "experiment.yaml", "--alpha", 0.05, "--alpha", 0.001, "--method", "eta+naive", "--name", "next"
    )
    assert run.exit_code == 0, run.stderr
    assert "rows/s" not in run.stderr
    assert run.stderr.count("warning: 99 labelled examples are too few for alpha = 0.001") == 1
    assert len(mlflow_runs("next", os.environ["MLFLOW_TRACKING_URI"])) == 5
    assert not (workplace / "home" / "mlflow.db").exists()


def test_the_flow_runs_the_plan_that_the_command_checked(workplace, quick_eacp, monkeypatch, shared_prefect):
    names, read = [], DataSource.read
    monkeypatch.setattr(DataSource, "read", lambda source, tables: names.append(source.name) or read(source, tables))
    assert quick_eacp("run", "experiment.yaml", "--method", "splitcp").exit_code == 0
    assert names == ["calibration", "fog/3", "unlabelled"]


def test_a_failed_cell_is_named_and_loses_no_other(workplace, quick_eacp, mlflow_runs, prefect_home, shared_prefect):
    (workplace / "fog" / "3" / "000.png").write_text("not a picture")
    run = quick_eacp("run", "experiment.yaml", "--method", "ecp2", "--json", "rows.json", "--name", "broken")
    assert run.exit_code == 1
    assert run.stderr.splitlines()[-1].startswith(f"error: {MODEL} on fog/3 (ecp2): Cannot read the image")
    assert "Traceback" not in run.stderr
    assert [row["shift"] for row in json.loads(Path("rows.json").read_text())] == ["unlabelled"]
    assert [run.info.status for run in mlflow_runs("broken")] == ["FAILED", "FAILED", "FINISHED"]
    assert prefect_rows(prefect_home, "select state_type from flow_run order by created")[-1] == ("FAILED",)


def test_bad_labels_stop_the_run_before_any_network(workplace, quick_eacp, make_photos, shared_prefect):
    make_photos(workplace / "new", 5, seed=9)
    (workplace / "fog" / "3" / "labels.csv").write_text("file,label\n000.png,10\n")
    entries = Entry.all()
    run = quick_eacp("run", "experiment.yaml", "--shift", "new", "--shift", "fog/3")
    assert (run.exit_code, run.stdout, len(run.stderr.splitlines())) == (2, "", 1)
    assert "'10' is no class" in run.stderr
    assert Entry.all() == entries


@pytest.mark.parametrize(
    "stop", [signal.SIGINT, *(pytest.param(each, marks=pytest.mark.slow) for each in (signal.SIGTERM, signal.SIGKILL))]
)
def test_a_stopped_run_is_not_left_running(workplace, quick_eacp, mlflow_runs, request, stop):
    calibration = next(entry for entry in Entry.all() if entry.description().data == "calibration")
    command = [sys.executable, "-m", "eacp", "run", "experiment.yaml", "--name", "stopped"]
    with calibration.lock(), subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert RUNNING in process.stderr.readline()
        assert "Waiting for another run" in process.stderr.readline()
        process.send_signal(stop)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode in (-stop, 128 + stop)
    if stop == signal.SIGKILL:
        request.getfixturevalue("shared_prefect")
        assert quick_eacp("run", "experiment.yaml", "--method", "naive").exit_code == 0
    assert [run.info.status for run in mlflow_runs("stopped")] == ["KILLED"]


@pytest.mark.parametrize(
    ("variable", "message"), [("PREFECT_API_URL", "does not answer"), ("MLFLOW_TRACKING_URI", "Cannot log to MLflow")]
)
def test_a_server_that_is_down_is_explained(
    workplace, eacp, shared_prefect, monkeypatch, closed_port, variable, message
):
    monkeypatch.setenv(variable, f"http://me:secret@127.0.0.1:{closed_port}/api")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    run = eacp("run", "experiment.yaml")
    assert (run.returncode, len(run.stderr.removeprefix(RUNNING).strip().splitlines())) == (1, 1), run.stderr
    assert message in run.stderr
    assert "secret" not in run.stderr


@pytest.mark.slow
def test_real_photos_give_the_reference_figures_in_every_layout(
    workplace, quick_eacp, shared_data, expected, shared_prefect
):
    folder = shared_data / "photos" / "test"
    shifts = {str(folder): "test", str(shared_data / "caltech"): "caltech"}
    photos = [(folder / file, int(label)) for file, label in np.loadtxt(folder / "labels.csv", str, delimiter=",")[1:]]
    for layout in (stand_ins.version_two, *stand_ins.VALIDATION_LAYOUTS):
        layout(workplace / layout.__name__, photos)
        shifts[layout.__name__ + "/val" * (layout is stand_ins.sorted_into_folders)] = "test"
    run = quick_eacp(
        *("run", "--model", "timm:resnet18.a1_in1k", "--precision", "fp32", "--json", "rows.json"),
        *("--calibration", shared_data / "photos" / "calibration", *(f"--shift={shift}" for shift in shifts)),
        *(f"--method={method}" for method in ("splitcp", "naive", "ecp1", "ecp2", "oracle")),
    )
    assert run.exit_code == 0, run.stderr
    rows = json.loads(Path("rows.json").read_text())
    assert len(rows) == 45
    assert len({str(row | {"shift": shifts[row["shift"]]}) for row in rows}) == 10
    for row in rows:
        wanted = expected["photos"][shifts[row["shift"]]]
        assert row["coverage"] == pytest.approx(wanted[row["method"]]["coverage"], abs=0.005)
        assert row["mean_size"] == pytest.approx(wanted[row["method"]]["mean_size"], rel=0.02)
        assert row["accuracy"] == pytest.approx(wanted["accuracy"], abs=0.005)


@pytest.mark.slow
def test_a_model_that_cannot_be_downloaded_is_tried_again_and_costs_only_its_cells(
    workplace, eacp, home, monkeypatch, closed_port
):
    monkeypatch.setenv("HF_ENDPOINT", f"http://127.0.0.1:{closed_port}")
    monkeypatch.setenv("HF_HUB_CACHE", str(workplace / "hub"))
    monkeypatch.setenv("HF_HUB_OFFLINE", "1")
    run = eacp("run", "experiment.yaml", "--model", "timm:resnet18", "--model", MODEL, "--json", "rows.json")
    assert run.returncode == 1
    assert "Cannot download timm/resnet18.a1_in1k" in run.stderr
    assert [row["model"] for row in json.loads(Path("rows.json").read_text())] == [MODEL] * 10
    assert prefect_rows(home, "select run_count from task_run where name = 'fetch model: timm:resnet18'") == [(3,)]
