"""What the release left with MLflow, Prefect and `eacp up`. Add a folder for a new format; never change one.

The release wrote each from test_formats' pictures and network. The folder that it ran in was then cut from the paths.
"""

import json
import runpy
import shutil
import sys
import uuid
from pathlib import Path
from unittest.mock import patch

import mlflow
import numpy as np
import pandas as pd
import pytest
from filelock import FileLock
from prefect.flows import load_flow_from_entrypoint
from pydantic_core import to_jsonable_python

HERE = Path(__file__).parent
DEPLOYMENTS = [each for file in sorted(HERE.glob("deployments-*/*.json")) for each in json.loads(file.read_text())]


@pytest.fixture
def logits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return runpy.run_path(str(HERE / "test_formats.py"))["write_inputs"](tmp_path).numpy()


@pytest.mark.usefixtures("shared_prefect")
def test_the_next_run_logs_the_results_that_mlflow_missed(logits, quick_eacp, home, used_home, monkeypatch):
    """They are splitcp's and naive's, in folders named for the store's address and for the parent run."""
    (left,) = shutil.copytree(HERE / "unlogged-1", home / "unlogged").glob("*/*")
    shutil.copy(used_home / "mlflow.db", "unlogged.db")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///unlogged.db")
    client = mlflow.MlflowClient()
    with patch("uuid.uuid4", return_value=uuid.UUID(left.name)):
        client.create_run("1")

    np.savez("outputs", logits=logits, labels=(labels := np.arange(19) % 4))
    np.savez("shifted", logits=logits / 2, labels=labels)
    run = quick_eacp("run", "--calibration=outputs.npz", "--shift=shifted.npz", "--method=aps", "--allow-chance")
    assert (run.exit_code, left.exists()) == (0, False), run.stderr
    children = client.search_runs(["1"], f"tags.`mlflow.parentRunId` = '{left.name}'")
    assert {each.info.status for each in [client.get_run(left.name), *children]} == {"FINISHED"}
    metrics = {child.data.params["method"]: child.data.metrics for child in children}
    assert metrics["splitcp"]["coverage"] == pytest.approx(18 / 19)  # on its own calibration data
    assert metrics["naive"]["accuracy"] == pytest.approx((logits.argmax(axis=1) == labels).mean())
    assert [child.inputs.dataset_inputs[0].dataset.name for child in children] == ["pictures"] * 2
    assert quick_eacp("report", left.name).exit_code == 0
    assert "naive" in Path("report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_the_verdict_that_mlflow_missed_is_logged_late(home):
    from tasks.tracking.outbox import deliver_late
    from tasks.tracking.store import connect, unlogged_folder

    shutil.copytree(HERE / "unlogged-audit-1", unlogged_folder())
    deliver_late()
    client = connect()
    (run,) = client.search_runs([client.get_experiment_by_name("eacp audit").experiment_id])
    assert (run.data.tags["verdict"], run.data.metrics["coverage"]) == ("undecided", 37 / 50)
    assert not list(home.glob("unlogged/*/*"))


@pytest.mark.usefixtures("logits")
def test_mlflow_opens_a_logged_model_with_todays_library(tmp_path, monkeypatch):
    """It is for eta+auto, and sets.jsonl is what the release served.

    Two parts are left out: the weights, which were net.safetensors byte for byte, and the copy of the library, which
    a process that has imported eacp passes over.
    """
    model = shutil.copytree(HERE / "logged-model-1" / "model", tmp_path / "model")
    shutil.copy("net.safetensors", model / "data" / "predictor" / "weights.safetensors")
    monkeypatch.setattr(sys, "path", sys.path.copy())  # to which MLflow adds that copy
    images = pd.DataFrame({"image": [path.read_bytes() for path in sorted(tmp_path.glob("pictures/*.ppm"))]})
    served = mlflow.pyfunc.load_model(str(model)).predict(images)
    wanted = pd.read_json(HERE / "logged-model-1" / "sets.jsonl", lines=True)
    for column in ("size", "classes", "indices"):
        assert served[column].tolist() == wanted[column].tolist()
    np.testing.assert_allclose(served["probabilities"].sum(), wanted["probabilities"].sum(), atol=1e-4)


def test_the_record_of_eacp_up_gives_its_addresses(quick_eacp, home, closed_port):
    shutil.copytree(HERE / "up-1", home)
    with FileLock(home / "up.lock"):
        run = quick_eacp("up", "--prefect-port", closed_port, "--mlflow-port", closed_port)  # so that none can start
    assert (run.exit_code, "running already" in run.stdout) == (0, True), run.stderr
    assert {"http://127.0.0.1:4255", "http://127.0.0.1:5055"} <= set(run.stdout.split())


def restricted(values, like):
    """Without the keys that have been added since."""
    if isinstance(like, dict):
        return {key: restricted(values[key], each) for key, each in like.items()}
    if isinstance(like, list):
        return [restricted(*pair) for pair in zip(values, like, strict=True)]
    return values


@pytest.mark.parametrize("stored", DEPLOYMENTS, ids=lambda stored: stored["flow"])
def test_a_deployments_entry_point_takes_every_released_parameter(stored):
    flow = load_flow_from_entrypoint(stored["entrypoint"], use_placeholder_flow=False)
    taken = to_jsonable_python(flow.validate_parameters(stored["parameters"]))
    assert (flow.name, restricted(taken, stored["parameters"])) == (stored["flow"], stored["parameters"])


@pytest.mark.parametrize(("version", "kept"), [("a hash of the flow's file", "ENQUEUE"), ("2", "CANCEL_NEW")])
def test_a_released_deployment_comes_to_queue_runs_but_a_later_choice_stays(version, kept):
    from prefect.client.schemas.responses import DeploymentResponse

    from flows.deployments import options_for

    limit = {"id": uuid.uuid4(), "name": "slot", "limit": 3, "active_slots": 0, "slot_decay_per_second": 0}
    stored = {"id": uuid.uuid4(), "flow_id": uuid.uuid4(), "name": "nightly", "parameters": {"file": "a.yaml"}}
    stored |= {"global_concurrency_limit": limit, "concurrency_options": {"collision_strategy": "CANCEL_NEW"}}
    options = options_for("nightly", DeploymentResponse(version=version, **stored))
    assert (options["concurrency_limit"].limit, options["concurrency_limit"].collision_strategy) == (3, kept)
    assert (options["parameters"], options["version"]) == ({"file": "a.yaml"}, "2")
