"""What can be known before the work is refused before it: no network has run, and no server has started."""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest

from eacp import EacpWarning
from eacp.conformal.rules import RULES
from flows.runs.experiment_file import load_experiments
from flows.runs.plans import check_all

PLUG_IN = """
import eacp
eacp.register_rule("rows")(lambda calibration_probabilities: calibration_probabilities.mean())
eacp.register_rule("test_features")(lambda features, threshold: threshold)
"""
CRON = ("--cron", "0 3 * * *")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, make_photos, model_name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("EACP_PLUGINS", "")
    monkeypatch.setattr(sys, "path", sys.path.copy())  # which a plug-in's folder joins
    Path("net.yaml").write_text(json.dumps({"architecture": model_name}))
    make_photos(tmp_path / "clean", 20)
    make_photos(tmp_path / "new", 20, seed=1, labelled=False)
    shutil.copytree("new", "days/monday")
    shutil.copytree("new", "typo")
    Path("typo/labels.csv").write_text("file,label\n000.png,1\n001.png,unicorn\n")
    Path("mine.py").write_text(PLUG_IN)
    np.savez("clean.npz", logits=5 * np.eye(10)[np.arange(40) % 10] - 1, labels=np.arange(40) % 10)
    before = set(RULES)
    yield
    for name in set(RULES) - before:
        del RULES[name]


@pytest.fixture
def refused(quick_eacp, home):
    def check(message, *arguments):
        run = quick_eacp(*arguments)
        assert (run.exit_code, message in run.stderr) == (2, True), run.output
        assert not [*home.glob("cache/outputs/*"), *home.glob("prefect/*.db"), *home.glob("mlflow.db")]

    return check


def experiment(**changes):
    settings = {"models": "net.yaml", "calibration": "clean", "shifts": "new", "methods": "splitcp"} | changes
    Path("e.yaml").write_text(json.dumps(settings))
    return "e.yaml"


@pytest.mark.parametrize("command", [("run",), ("run", "--dry-run"), ("schedule", *CRON)], ids=" ".join)
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"min_coverage": 0.8, "methods": ["splitcp", "auto"]},
            "no labels for new, and no estimate of coverage for auto",
        ),
        ({"min_coverage": 0.8, "methods": "oracle"}, "no estimate of coverage for oracle"),
        ({"min_coverage": 0.8, "methods": "mass", "shifts": "days"}, "no labels for days"),
        ({"min_class_coverage": 0.8, "methods": "splitcp", "shifts": "days"}, "no labels for days, and a class"),
        ({"shifts": "typo"}, "label 'unicorn' is no class"),
        ({"calibration": "typo", "shifts": "imagenet-r"}, "label 'unicorn' is no class"),
        ({"shifts": "typo", "models": "torchvision:resnet18"}, "label 'unicorn' is no class"),
        ({"also": [{"models": "net.yaml", "calibration": "clean", "shifts": "typo"}]}, "label 'unicorn' is no class"),
        ({"calibration": "days"}, "calibration needs labels"),
    ],
)
def test_an_experiment_that_must_fail(refused, command, changes, message):
    refused(message, *command, experiment(**changes))


@pytest.mark.parametrize(
    "changes",
    [
        {"methods": ["splitcp", "oracle"]},
        {"methods": ["splitcp", "auto"], "min_coverage_methods": "splitcp"},
        {"methods": "auto", "calibration": "clean#calibration", "shifts": "clean#test"},
    ],
)
def test_a_floor_that_can_be_checked_is_accepted(quick_eacp, changes):
    assert quick_eacp("run", experiment(min_coverage=0.8, **changes), "--dry-run").exit_code == 0


@pytest.mark.parametrize("command", [("run",), ("run", "--dry-run"), ("schedule", *CRON)], ids=" ".join)
def test_mistakes_come_together(quick_eacp, command):
    named = experiment(calibration="claen", shifts=["new", "gone"], models="timm:no_such_net")
    lines = quick_eacp(*command, named).stderr.splitlines()
    assert [word in line for word, line in zip(("claen", "gone", "no_such_net"), lines, strict=True)] == [True] * 3

    shutil.copytree("typo", "other")
    Path("other/labels.csv").write_text("file,label\n000.png,1\n001.png,dragon\n")
    lines = quick_eacp(*command, experiment(shifts=["typo", "new", "other"])).stderr.splitlines()
    assert [word in line for word, line in zip(("unicorn", "dragon"), lines, strict=True)] == [True] * 2


def test_a_folder_that_is_still_empty_can_be_scheduled_but_not_run(refused):
    Path("empty").mkdir()
    refused("no images in", "run", experiment(shifts="empty"))
    with pytest.warns(EacpWarning, match="Each run will fail until"):
        check_all(load_experiments("e.yaml", {}), "schedule")


def test_a_monitor_that_must_fail_is_not_scheduled(refused):
    refused("label 'unicorn' is no class", "monitor", "new", "--model=net.yaml", "--calibration=typo", *CRON)


@pytest.mark.parametrize("method", ["wcp", "rc", "rows"])
def test_a_rule_that_reads_the_calibration_rows_is_never_saved_or_given_a_file(quick_eacp, refused, method):
    assert quick_eacp("calibrate", "clean.npz", "--out=saved.json").exit_code == 0
    flags = ("--model=net.yaml", "--plugin=mine.py", f"--method={method}")
    for command in (
        ("calibrate", "clean", "--out=other.json"),
        ("calibrate", "clean", "--log-model=sorter"),
        ("predict", "new", "--calibration=saved.json", "--out=sets.csv"),
        ("run", "--shift=new", "--calibration=saved.json"),
        ("run", "--shift=new", "--calibration=saved.json", "--dry-run"),
        ("monitor", "new", "--calibration=saved.json", *CRON),
    ):
        refused(f"{method} needs more of the calibration data", *command, *flags)


def test_a_file_is_not_made_for_eata(refused):
    refused("eata needs more", "calibrate", "clean", "--model=net.yaml", "--method=eata", "--out=saved.json")


def test_an_adapter_without_a_model_is_refused(refused):
    refused("--model", "calibrate", "clean.npz", "--method=tent", "--out=saved.json")


def test_a_rule_that_reads_only_the_test_features_works_with_a_file(quick_eacp):
    flags = ("--model=net.yaml", "--plugin=mine.py")
    assert quick_eacp("calibrate", "clean.npz", *flags, "--method=test_features", "--out=saved.json").exit_code == 0
    for method in ("test_features", "splitcp"):
        quick_eacp("predict", "new", *flags, "--calibration=saved.json", f"--method={method}", f"--out={method}.csv")
    assert Path("test_features.csv").read_text() == Path("splitcp.csv").read_text()


def test_a_dry_run_refuses_a_calibration_of_another_model(quick_eacp, refused):
    np.savez("three.npz", logits=5 * np.eye(3)[np.arange(40) % 3] - 1, labels=np.arange(40) % 3)
    quick_eacp("calibrate", "three.npz", "--out=saved.json")
    refused("has 3 classes", "run", experiment(calibration="saved.json"), "--dry-run")
