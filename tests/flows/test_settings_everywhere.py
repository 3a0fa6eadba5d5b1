"""A rule's settings, and a plug-in's traits, reach every way of making sets."""

import json

import numpy as np
import pytest
import torch
from scipy.special import entr, softmax

import eacp as library
from eacp.conformal.rules import RULES
from named import draw

(LOGITS, LABELS), (NEW, _) = draw(0, n_classes=20, lift=4), draw(1, n_classes=20, lift=2)
SETTINGS = [
    ("ecp2", {"beta": 0.3}, ["--beta", 0.3]),
    (
        "ecp2",
        {"protocol": "authors", "batch_size": 200, "beta": 0.2},
        ["--protocol=authors", "--batch-size=200", "--beta=0.2"],
    ),
    ("raps", {"penalty": 0.3, "k_reg": 1}, ["--set", "raps.penalty=0.3", "--set", "raps.k_reg=1"]),
    ("aps", {"randomise": False}, ["--set", "randomise=false"]),
    ("saps", {"saps_weight": 0.02}, ["--set", "rule_options.saps_weight=0.02"]),
    ("rc", {"radius": 0.02}, ["--set", "rc.radius=0.02"]),
]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("new.npz", logits=NEW)
    library.calibrate(LOGITS, LABELS).save("saved.json")
    return ["new.npz", "--calibration", "saved.json", "--out", "sets.jsonl"]


@pytest.mark.parametrize(("rule", "settings", "flags"), SETTINGS)
@pytest.mark.filterwarnings("ignore:Some outputs have no features")
def test_the_command_line_and_a_saved_predictor_heed_a_rules_settings(
    rule, settings, flags, files, quick_eacp, tmp_path
):
    calibration = library.calibrate(LOGITS, LABELS)
    wanted = list(calibration.predict(NEW, rule, **settings))
    assert wanted != list(calibration.predict(NEW, rule))

    assert quick_eacp("predict", *files, "--method", rule, *flags).exit_code == 0
    assert [
        sorted(json.loads(line)["indices"]) for line in (tmp_path / "sets.jsonl").read_text().splitlines()
    ] == wanted

    library.Predictor(torch.nn.Identity(), rule, **settings).calibrate(torch.tensor(LOGITS), LABELS).save("predictor")
    assert list(library.load_predictor("predictor").predict(torch.tensor(NEW))) == wanted


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("raps.penalty", "KEY=VALUE"),
        ("raps.penality=1", "Did you mean 'penalty'"),
        ("raps.penalty=-1", "raps.penalty: this must be greater"),
        ("rule_options.nothing=1", "Unknown option 'nothing'"),
    ],
)
@pytest.mark.parametrize("command", ["predict", "run"])
def test_a_bad_assignment_is_refused(command, assignment, message, files, quick_eacp):
    data = files if command == "predict" else ["--calibration", "saved.json", "--shift", "new.npz", "--dry-run"]
    done = quick_eacp(command, *data, "--set", assignment)
    assert (done.exit_code, message in done.output) == (2, True), done.output


@pytest.mark.parametrize("pools_rows", [None, True, False])
@pytest.mark.filterwarnings("ignore:doubt needs 20 inputs")
def test_a_plug_in_that_may_pool_rows_sees_the_window(pools_rows, monkeypatch):
    monkeypatch.setitem(RULES, "doubt", None)
    monkeypatch.delitem(RULES, "doubt")  # so that it is gone again afterwards
    seen = []

    @library.register_rule("doubt", pools_rows=pools_rows)
    def doubt(probabilities, threshold):
        seen.append(len(probabilities))
        return threshold / entr(probabilities).sum(axis=1).mean()

    predictor = library.Predictor(torch.nn.Identity(), "doubt").calibrate(torch.tensor(LOGITS), LABELS)
    last = [predictor.predict(torch.tensor(row[None])) for row in NEW[:25]][-1]
    assert seen == {None: [*range(1, 26)], True: [*range(20, 26)], False: [1] * 25}[pools_rows]
    pooled = softmax(NEW[25 - seen[-1] : 25], axis=1)
    assert np.array_equal(last.mask[0], pooled[-1] >= predictor.calibration.threshold / entr(pooled).sum(axis=1).mean())
