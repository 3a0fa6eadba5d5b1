"""A monitor with nothing to do starts no flow, and still notices all that a flow would."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import httpx
import numpy as np
import pandas as pd
import pytest
import texts
from mlflow import MlflowClient

pytestmark = pytest.mark.slow

TABLES = ["monitor", "inbox", "--calibration=clean.csv", "--method=splitcp", "--labels=late.csv"]
IMAGES = ["monitor", "fog/3", "--model=demo:narrow@net.safetensors", "--calibration=calibration", "--allow-chance"]
ONLY_A_CPU = sys.platform == "linux" and not any(Path("/dev", name).exists() for name in ("nvidiactl", "kfd", "dxg"))
HEAVY = {"prefect", "mlflow", "torch", "transformers", "matplotlib"}


@pytest.fixture
def rows(workplace, shared_prefect):
    probabilities = np.random.default_rng(0).dirichlet([0.3] * 3, 400)
    table = pd.DataFrame(probabilities).add_prefix("p_").rename_axis("id")
    table.assign(label=np.random.default_rng(1).multinomial(1, probabilities).argmax(axis=1))[:300].to_csv("clean.csv")
    Path("inbox").mkdir()
    table[300:].to_csv("inbox/out.csv")
    return table[300:]


@pytest.fixture
def monitor(quick_eacp, prefect_address):
    """Gives the command's run, and whether it was a flow run."""

    def flow_runs():
        return httpx.post(f"{prefect_address}/flow_runs/count", trust_env=False).json()

    def run(*arguments):
        before = flow_runs()
        return quick_eacp(*arguments), flow_runs() > before

    return run


def in_a_process(*arguments):
    """What it printed, and which of the heavy libraries it imported."""
    run = subprocess.run([sys.executable, "-X", "importtime", *arguments], capture_output=True, text=True, check=True)
    return run.stdout, HEAVY & {line.split("|")[-1].strip() for line in run.stderr.splitlines()}


@pytest.mark.parametrize("kind", ["rows", "images", "texts"])
def test_with_nothing_new_it_gives_the_same_verdict_and_loads_nothing_heavy(kind, rows, quick_eacp, workplace):
    arguments = IMAGES if kind == "images" else TABLES
    if kind == "texts":
        texts.write_texts(workplace / "clean.csv", texts.make_texts(99))
        texts.write_texts(workplace / "inbox" / "out.csv", texts.make_texts(70, seed=1))
        arguments = [*TABLES, f"--model={texts.save_text_model(workplace / 'model')}"]
    first = quick_eacp(*arguments)
    assert first.exit_code == 0, first.stderr
    said, loaded = in_a_process("-m", "eacp", *arguments)
    # Elsewhere, or with a GPU's driver, only torch can tell which precision the calibration's outputs have.
    spared = HEAVY if kind == "rows" or ONLY_A_CPU else HEAVY - {"torch"}
    assert (said.startswith("No new "), loaded & spared) == (True, set())
    assert said.splitlines()[1].split(": ", 1)[1] in first.stdout
    assert said.split("Follow it in MLflow")[1] == first.stdout.split("Follow it in MLflow")[1]


def test_the_flow_does_not_load_mlflow_before_it_has_something_to_log():
    script = Path(__file__).parents[2] / "flows" / "runner.py"
    as_a_flow_run = f"import runpy; runpy.run_path({json.dumps(str(script))}); import flows.monitor"
    assert in_a_process("-c", as_a_flow_run)[1] == {"prefect"}


def test_whatever_changes_is_noticed(rows, monitor, home, mlflow_runs, monkeypatch):
    assert [monitor(*TABLES)[1] for _ in range(2)] == [True, False]

    (logged,) = mlflow_runs("eacp monitor")
    MlflowClient(f"sqlite:///{home / 'mlflow.db'}").delete_run(logged.info.run_id)
    run, _ = monitor(*TABLES)
    (again,) = mlflow_runs("eacp monitor")
    assert (again.data.metrics, again.info.run_id in run.stdout) == (logged.data.metrics, True)

    shutil.copy(home / "mlflow.db", "team.db")
    MlflowClient("sqlite:///team.db").delete_experiment(again.info.experiment_id)
    with monkeypatch.context() as patch:
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{Path('team.db').absolute()}")
        patch.setattr("tasks.monitoring.log_series.retries", 0)
        run, is_flow = monitor(*TABLES)
    assert (run.exit_code, "was deleted" in run.stderr, is_flow) == (2, True, True)

    (record,) = (home / "monitors").iterdir()
    (record / "step-000000.parquet").unlink()
    run, is_flow = monitor(*TABLES)
    assert ("No new" in run.stdout, is_flow) == (False, True)

    rows.assign(label=rows.to_numpy().argmin(axis=1))["label"].to_csv("late.csv")
    run, is_flow = monitor(*TABLES)
    assert ("ALERT: measured from 100 labels" in run.stdout, is_flow) == (True, True)
    run, is_flow = monitor(*TABLES)
    assert ("Still low" in run.stdout, "eacp audit" in run.stdout, run.exit_code, is_flow) == (True, True, 0, False)
    for run, is_flow in (monitor(*TABLES, "--fail-on-alert") for _ in range(2)):
        assert (run.exit_code, is_flow) == (1, True)

    pd.read_csv("clean.csv")[:200].to_csv("clean.csv", index=False)
    run, is_flow = monitor(*TABLES)
    assert ("No new" in run.stdout, is_flow, len(mlflow_runs("eacp monitor"))) == (False, True, 2)


def test_new_weights_under_the_old_name_start_a_new_record(workplace, shared_prefect, monitor, home, make_network):
    from safetensors.torch import save_file

    assert [monitor(*IMAGES)[1] for _ in range(2)] == [True, False]
    save_file(make_network(seed=1).state_dict(), "net.safetensors")
    run, is_flow = monitor(*IMAGES)
    assert ("No new" in run.stdout, is_flow, len(list((home / "monitors").iterdir()))) == (False, True, 2)
