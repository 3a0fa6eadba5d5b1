"""Checkpoints as training frameworks write them, and models that are logged."""

import json
from pathlib import Path

import pandas as pd
import pytest
import torch

from eacp import _load_pyfunc, load_calibration
from eacp.models.sources.demo import build


def under(prefix, model):
    return {prefix + name: value for name, value in model.state_dict().items()}


@pytest.fixture
def calibrate_with(quick_eacp, fair_photos, tmp_path):
    def run(content):
        torch.save(content, tmp_path / "last.ckpt")
        model = f"demo:narrow@{tmp_path / 'last.ckpt'}"
        return quick_eacp("calibrate", fair_photos[0], "--model", model, "--precision", "fp32", "--out", tmp_path / "c")

    return run


EXTRAS = {"criterion.weight": torch.ones(10), "val_acc.total": torch.zeros(1)}


@pytest.mark.parametrize(
    "weights",
    [
        lambda ours, other: under("net.", ours) | EXTRAS,
        lambda ours, other: under("", ours) | EXTRAS,
        lambda ours, other: under("_forward_module.system.backbone._orig_mod.", ours),
        lambda ours, other: {f"net.{name.replace('.', '.module.')}": each for name, each in under("", ours).items()},
        lambda ours, other: under("model_ema.module.", other) | under("net.", ours),
        lambda ours, other: under("ema.", other) | under("", ours),
        lambda ours, other: under("teacher.", other) | under("model.", ours),
        lambda ours, other: under("teacher.", build("wide", 10)) | under("student.", ours),
        lambda ours, other: under("net.", ours) | under("alias.", ours),
    ],
)
def test_the_network_is_found_in_a_lightning_checkpoint(calibrate_with, make_network, fair_photos, tmp_path, weights):
    state = weights(make_network(), build("narrow", 10))
    run = calibrate_with({"epoch": 3, "state_dict": state, "hyper_parameters": {"data": Path("photos")}})
    assert run.exit_code == 0, run.stderr
    assert load_calibration(tmp_path / "c").threshold == pytest.approx(fair_photos[1], rel=1e-3)


def test_the_weights_may_lie_under_any_key(calibrate_with, make_network, fair_photos, tmp_path):
    run = calibrate_with({"step": 3, "classifier": make_network().state_dict(), "optimiser": {"state": {}}})
    assert run.exit_code == 0, run.stderr
    assert load_calibration(tmp_path / "c").threshold == pytest.approx(fair_photos[1], rel=1e-3)


def test_a_checkpoint_that_leaves_doubt_is_refused(calibrate_with, make_network):
    ours = make_network()
    run = calibrate_with({"state_dict": under("student.", ours) | under("teacher.", build("narrow", 10))})
    assert (run.exit_code, "'student.', 'teacher.'" in run.stderr) == (2, True), run.stderr
    run = calibrate_with({"state_dict": under("net.", ours) | {"net.14.weight": torch.ones(3, 10)}})
    assert (run.exit_code, "14.weight has no place" in run.stderr) == (2, True), run.stderr
    run = calibrate_with({"state_dict": under("backbone.", ours) | {"head.weight": torch.ones(3, 10)}})
    assert (run.exit_code, "holds head.weight beside the network" in run.stderr) == (2, True), run.stderr


def test_a_logged_eata_model_gives_the_commands_sets(workplace, quick_eacp, model_name, fair_photos, home):
    flags = ["--model", model_name, "--precision", "fp32", "--method", "eata"]
    quick_eacp("predict", "unlabelled", *flags, "--calibration", "fair", "--out", "sets.jsonl")
    run = quick_eacp("calibrate", "fair", *flags, "--log-model", "sorter")
    assert "Logged as models:/sorter/1" in run.stdout, run.stderr
    (fisher,) = (home / "mlartifacts").rglob("fisher.safetensors")
    images = pd.DataFrame({"image": [path.read_bytes() for path in sorted(workplace.glob("unlabelled/*.png"))]})
    served = _load_pyfunc(str(fisher.parent)).predict(images)
    rows = [json.loads(line) for line in (workplace / "sets.jsonl").read_text().splitlines()]
    assert served["indices"].tolist() == [row["indices"] for row in rows]


def test_a_method_that_cannot_be_logged_is_refused_before_any_work(quick_eacp, model_name, fair_photos, home):
    run = quick_eacp("calibrate", fair_photos[0], "--model", model_name, "--method", "wcp", "--log-model", "sorter")
    assert (run.exit_code, run.stdout) == (2, "")
    assert "wcp needs more of the calibration data" in run.stderr
    assert not (home / "cache" / "outputs").exists()
