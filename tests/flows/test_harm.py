"""Each command says when an adapter has hurt. Here tent collapses, as its learning rate is far too high."""

import json
import re

import pytest

from eacp.data.progress import no_progress
from eacp.errors import EacpWarning
from eacp.monitor.arrivals import find_arrivals
from eacp.monitor.settings import MonitorSettings
from eacp.monitor.steps import divide, ledger_for, take_step
from eacp.predict.cached_prediction import calibrate_model

PROBABLY = "with tent has probably hurt: .* Only labels can show it.\\s+Use the adapter guard"
RATE = 50


@pytest.fixture
def new(tmp_path, make_photos, probabilities_of):
    """The frozen model is right on every picture."""
    labels = probabilities_of(folder := make_photos(tmp_path / "new", 96, seed=2)).argmax(axis=1)
    (folder / "labels.csv").write_text("file,label\n" + "".join(f"{r:03}.png,{k}\n" for r, k in enumerate(labels)))
    return folder


@pytest.fixture
def flags(model_name, fair_photos):
    common = ["--precision=fp32", "--batch-size=16", f"--set=adaptation.learning_rate={RATE}"]
    return [f"--model={model_name}", f"--calibration={fair_photos[0]}", *common]


def test_predict_says_probably_but_not_of_guard(quick_eacp, new, flags, tmp_path):
    hurt, guarded = (
        quick_eacp("predict", new, *flags, "--method", name, "--out", tmp_path / f"{name}.csv")
        for name in ("tent", "guard")
    )
    assert (hurt.exit_code, guarded.exit_code) == (0, 0), hurt.stderr
    assert re.search(PROBABLY, hurt.stderr)
    assert "probably hurt" not in guarded.stderr


def test_a_monitors_step_says_probably(new, model_name, fair_photos, monkeypatch):
    monkeypatch.setattr("eacp.monitor.arrivals.SETTLING_NANOSECONDS", 10**7)
    chosen = {"method": "tent", "precision": "fp32", "batch_size": 16, "adaptation": {"learning_rate": RATE}}
    settings = MonitorSettings(folder=str(new), model=model_name, calibration=str(fair_photos[0]), **chosen)
    calibrated = calibrate_model(settings, [], no_progress)
    ledger = ledger_for(settings, calibrated)
    found = find_arrivals("new", settings.path, ledger)
    with pytest.warns(EacpWarning, match=PROBABLY):
        take_step(calibrated, ledger, divide(found.present.take(found.new), 96)[0], no_progress)


@pytest.mark.slow
def test_a_run_measures_the_loss_on_a_sample_or_on_the_frozen_pass(workplace, quick_eacp, shared_prefect, new, flags):
    def run(shift, *methods):
        done = quick_eacp("run", *flags, "--shift", shift, *(f"--method={name}" for name in methods), "--json=out.json")
        assert done.exit_code == 0, done.stderr
        return " ".join(done.stdout.split()), done.stderr

    said, progress = run("new", "tent")
    assert re.search(r"with tent hurt: accuracy fell from 1.000 frozen to 0.\d+, measured on 48 rows", said)
    assert "on a sample of new" in progress

    said, progress = run("new", "tent", "tent+ecp2", "guard", "splitcp")
    accuracy = json.loads((workplace / "out.json").read_text())[0]["accuracy"]
    assert said.count(" hurt") == 1
    assert f"from 1.000 frozen to {accuracy:.3f}, measured on 96 rows" in said
    assert "a sample" not in progress

    (new / "labels.csv").unlink()
    assert re.search(PROBABLY + ".*", said := run("new", "tent")[0])
    assert "of the 96 rows" in said  # the cache has them all by now
