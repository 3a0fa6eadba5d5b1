import json
import re
from dataclasses import replace
from pathlib import Path

import pytest
import timm
import torch
import yaml

import stand_ins
from eacp.data.catalogue import CATALOGUE
from eacp.experiment.results import Findings
from eacp.models.names import PAPER_MODELS
from eacp.predict.method import parse_method
from eacp.report.published import published_for, read_rows
from flows.presets import presets
from flows.runs.experiment_file import load_experiments

FULL_SIZES = {"table1": 10_000, "table2": 25_000, "table3": 49_920, "table8": 25_000}
WILDS_CLASSES = {"iwildcam": 182, "rxrx1": 1139, "fmow": 62}


def test_paper_has_every_table_and_figure(shared):
    text = (shared / "reference" / "paper.tex").read_text()
    counts = {
        kind: len(re.findall(rf"^\s*\\begin{{{kind}\*?}}(?!.*Continued)", text, re.MULTILINE))
        for kind in ("table", "figure")
    }
    wanted = [f"{kind}{number + 1}" for kind, count in counts.items() for number in range(count)]
    assert [experiment.name for experiment in load_experiments("paper", {})] == wanted


def test_the_papers_presets_run_in_its_precision_unless_told_otherwise():
    assert {experiment.precision for experiment in load_experiments("paper", {})} == {"fp32"}
    assert {experiment.precision for experiment in load_experiments("paper", {"precision": "bf16"})} == {"bf16"}


def test_a_tables_preset_has_every_published_cell():
    for row in read_rows():
        (experiment,) = load_experiments(f"table{row['table']}", {})
        assert (row["adapter"], row["rule"]) in {
            (each.adapter, each.rule.name) for each in map(parse_method, experiment.methods)
        }
        if experiment.stream:
            assert row["data"].removeprefix("stream/") in experiment.stream.schedules
        else:
            assert row["data"] in {shift.removesuffix("#test") for group in experiment.groups for shift in group.shifts}


def test_a_dry_run_of_the_paper_needs_no_data_and_counts_a_shared_pass_once(quick_eacp):
    shown = quick_eacp("run", "paper", "--dry-run").stdout
    assert "imagenet needs an account" in shown
    assert "weather.tar (12.8 GB)" in shown
    # Calibration, then with and without ETA: 95 corruptions, and for vit-s three natural shifts.
    assert f"deit3-s: 0 cached and {1 + 2 * 95} to run" in shown
    assert f"vit-s: 0 cached and {1 + 2 * (95 + 3)} to run" in shown


def test_one_preset_needs_no_account(quick_eacp):
    run = quick_eacp("run", "no-account", "--dry-run")
    assert (run.exit_code, "account" in run.stdout) == (0, False)
    assert "Data to download, 4.1 GB" in run.stdout


@pytest.fixture
def small_world(workplace, home):
    """Every data set as a few small pictures. Returns small networks for the models' names to stand for."""
    shared_classes = sorted(set(stand_ins.R_INDICES) & set(stand_ins.A_INDICES))
    photos, data = stand_ins.validation_photos(workplace / "originals", shared_classes[:4] * 10), home / "data"
    for name in ("imagenet", "imagenet-r", "imagenet-a"):
        stand_ins.wordnet_folders(data / name, photos)
    stand_ins.version_two(data / "imagenet-v2", photos)
    for part in CATALOGUE["imagenet-c"].counts:
        stand_ins.wordnet_folders(data / "imagenet-c" / part, photos[:16])
    for name, version in (("iwildcam", "2.0"), ("rxrx1", "1.0"), ("fmow", "1.1")):
        getattr(stand_ins, name)(data / name / f"{name}_v{version}")

    models = dict.fromkeys(PAPER_MODELS, 1000) | {f"wilds:{name}": count for name, count in WILDS_CLASSES.items()}
    for number, count in enumerate(models.values()):
        torch.manual_seed(number)
        torch.save(timm.create_model("test_resnet", num_classes=count).state_dict(), f"{number}.pt")
        described = {"architecture": f"timm:test_resnet@{number}.pt", "preprocessing": {"resize": 32, "crop": 32}}
        Path(f"{number}.yaml").write_text(yaml.safe_dump(described))
    return {name: f"{number}.yaml" for number, name in enumerate(models)}


def at_full_size(result, n):
    """With all that the stand-ins changed put back, and nothing else."""
    settings = {"weights": PAPER_MODELS["resnet50"], "batch_size": 64, "n_calibration": 25_000}
    return replace(result, metrics={"n": n}, settings=result.settings | settings)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["table", "figure|no-account"])
def test_every_preset_runs_to_its_report(small_world, quick_eacp, mlflow_runs, kind, shared_prefect):
    names = [name for name in presets() if re.match(kind, name)]
    for name in names:
        settings = yaml.safe_load(presets()[name].read_text()) | {"locations": small_world, "workers": 0}
        if name in ("figure4", "figure7"):  # whole, each has 2,280 cells
            settings |= {"models": settings["models"][-2:], "shifts": "imagenet-c/fog,snow/1,5#test"}
        Path(f"{name}.yaml").write_text(yaml.safe_dump(settings))
    Path("all.yaml").write_text(yaml.safe_dump({"include": [f"{name}.yaml" for name in names]}))

    run = quick_eacp("run", "all.yaml", "--limit", 80, "--batch-size", 16, "--allow-chance", "--json", "rows.json")
    assert run.exit_code == 0, run.stderr
    rows = json.loads(Path("rows.json").read_text())
    assert all(0 <= row["coverage"] <= 1 for row in rows)
    groups = [group for experiment in load_experiments("all.yaml", {}) for group in experiment.groups]
    assert len(rows) == sum(len(group.models) * len(group.shift_names) * len(group.methods) for group in groups)
    computed = [line.partition(" ━")[0] for line in run.stderr.splitlines() if "rows/s" in line]
    assert len(computed) == len(set(computed)) > 0
    for name in names:
        parent = mlflow_runs(name)[0]
        page = Path("home/mlartifacts", parent.info.run_id, "artifacts/report.html").read_text()
        assert (parent.info.status, "<table" in page) == ("FINISHED", True)
        stored = Path("home/mlartifacts", parent.info.run_id, "artifacts/results.json").read_text()
        results = Findings.from_json(stored, name).results
        assert not any(map(published_for, results))
        if name in FULL_SIZES:
            assert published_for(at_full_size(results[0], FULL_SIZES[name])).table == int(name.removeprefix("table"))
