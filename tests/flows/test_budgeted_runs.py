import json
from pathlib import Path

import numpy as np
import pytest

import eacp
from eacp.conformal.few_labels.drawing import draw_rows


@pytest.mark.slow
def test_a_run_marks_each_budget_everywhere(workplace, quick_eacp, mlflow_runs, shared_prefect, probabilities_of):
    run = quick_eacp(
        *("run", "experiment.yaml", "--method", "Certified", "--method", "bn+certified", "--name", "few"),
        *("--budget", 20, "--budget", 70, "--confidence", 0.6, "--set", "draws=2", "--json", "rows"),
    )
    assert run.exit_code == 0, run.stderr
    rows = json.loads(Path("rows").read_text())
    cells = [(method, budget) for method in ("certified", "bn+certified") for budget in (20, 70)]
    assert [(row["method"], row["budget"]) for row in rows] == cells * 2
    assert [row["coverage"] is not None for row in rows] == [True, False] * 2 + [False] * 4
    assert all(said in run.stdout for said in ("bn+certified[20]", "too few rows", "needs labels"))

    # The cache holds the rows in another order than the folder.
    old, new = ([probabilities_of(Path(name)), labels_of(name)] for name in ("calibration", "fog/3"))
    calibration, sizes = eacp.calibrate(*old, probabilities=True), []
    for seed in range(2):
        known = {row: new[1][row] for row in draw_rows(len(new[0]), 20, seed)}
        sizes.append(calibration.predict(new[0], "certified", known=known, confidence=0.6).mean_size)
    assert rows[0]["mean_size"] == pytest.approx(np.mean(sizes), abs=0.03)

    _, *children = mlflow_runs("few")
    logged = [(each.data.params["method"], int(each.data.params["budget"])) for each in children]
    assert sorted(logged) == sorted(cells * 2)
    assert {(each.data.params["confidence"], each.data.params["sees_labels"]) for each in children} == {
        ("0.6", "False")
    }
    assert quick_eacp("report").exit_code == 0
    assert "against the number of labels" in Path("report.html").read_text()


def labels_of(folder):
    return np.loadtxt(Path(folder, "labels.csv"), int, delimiter=",", skiprows=1, usecols=1)


@pytest.mark.parametrize(
    ("flags", "status", "says"),
    [
        ("--shift a.npz --method certified --method auto --budget 20 --budget 50 --budget 20", 0, "3 results"),
        ("--shift a.npz --method certified --budget 0", 2, "budgets: "),
        ("--shift a.npz --method certified --confidence 95", 2, "confidence: "),
        ("--shift a.npz --method auto --budget 20", 2, "Add the method certified"),
        ("--shift a.npz --confidence 0.9", 2, "Add the method certified"),
        ("--stream imagenet-c --method certified", 2, "yet to arrive"),
    ],
)
def test_budgets_are_checked_before_the_work(flags, status, says, quick_eacp, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("a.npz", logits=[[-1.0, 2.0]], labels=[1])
    np.savez("clean.npz", logits=[[-1.0, 3.0]], labels=[1])
    run = quick_eacp("run", "--calibration", "clean.npz", *flags.split(), "--dry-run")
    assert (run.exit_code, says in run.output) == (status, True), run.output
