import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import softmax

from eacp import InputError
from eacp.store.entry import Entry
from flows.runs.experiment_file import load_experiments
from flows.runs.plans import check_all


def rows():
    return json.loads(Path("rows.json").read_text())


@pytest.fixture
def saved(workplace):
    """Calibration outputs on disk, and test outputs to save."""
    rng = np.random.default_rng(0)
    labels = rng.integers(12, size=299)
    logits = (rng.standard_normal((299, 12)) + 2 * np.eye(12)[labels]).astype(np.float32)
    np.savez("calibration.npz", logits=logits[:199], labels=labels[:199])
    return logits, labels


def test_saved_outputs_need_no_model_and_every_form_gives_the_same_figures(saved, quick_eacp, shared_prefect):
    logits, labels = saved
    probabilities = softmax(logits.astype(float), axis=1)
    np.savez("authors.npz", smx=probabilities[199:], labels=labels[199:].astype(float))
    torch.save({"logits": torch.tensor(logits[199:]), "labels": torch.tensor(labels[199:])}, "outputs.pt")
    pd.DataFrame({"logits": list(logits[199:]), "label": labels[199:]}).to_parquet("outputs.parquet")
    wide = pd.DataFrame(probabilities[199:]).add_prefix("p").assign(label=labels[199:])
    wide.to_csv("outputs.csv", sep=";", decimal=",")
    shifts = ["authors.npz", "outputs.pt", "outputs.parquet", "outputs.csv"]
    run = quick_eacp(
        "run", "--calibration", "calibration.npz", "--json", "rows.json", *(f"--shift={name}" for name in shifts)
    )
    assert run.exit_code == 0, run.stderr
    assert "authors.npz: read as probabilities" in run.stderr
    assert "outputs.pt: read as logits" in run.stderr

    mask = probabilities[199:] >= np.sort(probabilities[np.arange(199), labels[:199]])[19]
    assert [row["method"] for row in rows()] == ["splitcp", "ecp2", "auto", "oracle"] * 4
    for row in rows()[::4]:
        assert (row["coverage"], row["mean_size"]) == pytest.approx(
            (mask[np.arange(100), labels[199:]].mean(), mask.sum() / 100)
        )


def test_the_tripwire_stops_labels_that_are_off_by_one(saved, quick_eacp, shared_prefect):
    logits, labels = saved
    np.savez("off.npz", logits=logits[labels < 11], labels=labels[labels < 11] + 1)
    run = quick_eacp("run", "--calibration", "off.npz", "--shift", "calibration.npz")
    assert (run.exit_code, run.stdout) == (2, "")
    assert "the labels seem to count from 1" in run.stderr
    assert "--allow-chance" in run.stderr


def test_saved_calibration_a_manifest_and_skipping_beside_a_live_model(
    workplace, quick_eacp, mlflow_runs, shared_prefect
):
    before = rows()[:3]
    entry = next(entry for entry in Entry.all() if entry.description().data == "calibration")
    listed = pd.read_csv("fog/3/labels.csv")
    Path("fog/3/broken.png").write_text("<html>")
    table = pd.DataFrame(
        {"Aufnahme": ["fog\\3\\" + file for file in [*listed.file, "broken.png"]], "Tier": [*listed.label, 0]}
    )
    table.to_excel("manifest.xlsx")
    run = quick_eacp(
        *("run", "experiment.yaml", "--calibration", entry.shard_path(0), "--shift", "manifest.xlsx", "--name", "own"),
        *("--file-column", "Aufnahme", "--label-column", "Tier", "--skip-unreadable", "--json", "rows.json"),
    )
    assert run.exit_code == 0, run.stderr
    for old, new in zip(before, rows(), strict=False):
        assert (new["coverage"], new["mean_size"], new["n"], new["n_skipped"]) == (
            old["coverage"],
            old["mean_size"],
            65,
            1,
        )
    listing = Path(mlflow_runs("own")[0].info.artifact_uri.removeprefix("file://"), "skipped_images.json")
    assert json.loads(listing.read_text()) == {"manifest.xlsx": ["fog/3/broken.png"]}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"methods": ["eacp2"]}, "eacp2 adapts the network on images"),
        ({"shifts": ["calibration.npz@fog:1"]}, "no images to corrupt"),
        ({"shifts": ["fog/3"]}, "needs a model"),
        ({"models": ["resnet50", "vit-b"]}, "one model"),
    ],
)
def test_what_saved_outputs_cannot_do_is_refused(saved, flags, message):
    with pytest.raises(InputError, match=message):
        check_all(load_experiments(None, {"calibration": "calibration.npz", "shifts": ["calibration.npz"]} | flags))
