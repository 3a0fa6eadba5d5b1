"""With no method named, every door does what the calibration was made for, or else auto."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from deciding import GROUPS, KNOWN, LABELS, NEW, NEW_GROUPS, NEW_LABELS, OLD, calibration, draw
from torch import nn

import eacp
from eacp.monitor.settings import MonitorSettings
from flows.monitor import monitor

LATER = draw(300, 2)[0]
FLAT = NEW**0.3 / (NEW**0.3).sum(axis=1, keepdims=True)


class Given:
    def predict_proba(self, rows):
        return rows


@pytest.fixture
def predict(quick_eacp, tmp_path, monkeypatch):
    """Gives the sets as a mask, and what was printed."""
    monkeypatch.chdir(tmp_path)
    tables = {
        "old": (OLD, LABELS, GROUPS),
        "new": (NEW, NEW_LABELS, NEW_GROUPS),
        "flat": (FLAT, NEW_LABELS, NEW_GROUPS),
    }
    for name, (rows, labels, groups) in tables.items():
        table = pd.DataFrame(rows, columns=["p_0", "p_1", "p_2"]).assign(label=labels, site=groups)
        table.to_csv(f"{name}.csv", index_label="id")

    def run(*flags, data="flat.csv"):
        done = quick_eacp("predict", data, "--calibration", "saved.json", "--out", "sets.csv", *flags)
        assert done.exit_code == 0, done.stderr
        sets = map(json.loads, pd.read_csv("sets.csv")["indices"])
        return np.array([np.isin(range(3), each) for each in sets]), done.stdout

    return run


@pytest.mark.parametrize("model", [Given(), nn.Sequential(nn.Identity())], ids=["estimator", "module"])
def test_python_defaults_to_auto_and_with_labels_to_certified(model):
    plain, predictor = calibration(), eacp.Predictor(model).calibrate(OLD, LABELS)
    for door in (plain, predictor):
        assert np.array_equal(door.predict(FLAT).mask, plain.predict(FLAT, "auto").mask)
        assert np.array_equal(door.predict(NEW, known=KNOWN).mask, plain.predict(NEW, "certified", known=KNOWN).mask)
    wanted = (certified := plain.certify(NEW, KNOWN)).predict(LATER, "certified")
    (assigned := eacp.Predictor(model)).calibration = certified
    for door in (certified, assigned, predictor.certify(NEW, KNOWN)):
        assert np.array_equal((sets := door.predict(LATER)).mask, wanted.mask)
        assert sets.guarantee == wanted.guarantee
    assert predictor.calibrate(OLD, LABELS).predict(LATER).guarantee is None


@pytest.mark.parametrize(
    ("flags", "rule", "settings"),
    [
        ("--method splitcp", "splitcp", {}),
        ("--by-class", "auto", {"by_class": True}),
        ("--method splitcp --by-class --non-empty", "splitcp", {"by_class": True, "non_empty": True}),
        (
            "--method raps --set raps.k_reg=1 --set raps.penalty=0.3 --set randomise=false",
            "raps",
            {"k_reg": 1, "penalty": 0.3, "randomise": False},
        ),
    ],
)
def test_a_calibration_keeps_its_method_and_settings(flags, rule, settings, predict, quick_eacp):
    assert quick_eacp("calibrate", "old.csv", "--out", "saved.json", *flags.split()).exit_code == 0
    wanted, saved = calibration().predict(FLAT, rule, **settings).mask, eacp.load_calibration("saved.json")
    assert not np.array_equal(wanted, calibration().predict(FLAT).mask)
    (predictor := eacp.Predictor(Given())).calibration = saved
    for mask in (predict()[0], predict("--method", rule)[0], saved.predict(FLAT).mask, predictor.predict(FLAT).mask):
        assert np.array_equal(mask, wanted)


def test_what_is_given_outranks_what_was_saved(predict, quick_eacp):
    quick_eacp("calibrate", "old.csv", "--out", "saved.json", "--method", "splitcp", "--by-class")
    plain, saved = calibration().predict(FLAT, "splitcp").mask, eacp.load_calibration("saved.json")
    assert np.array_equal(predict("--set", "by_class=false")[0], plain)
    assert np.array_equal(saved.predict(FLAT, by_class=False).mask, plain)
    assert np.array_equal(predict("--method", "ecp2")[0], calibration().predict(FLAT, "ecp2").mask)
    # A form sends the switches that nobody touched.
    form = MonitorSettings(folder=".", calibration="saved.json", by_class=False).as_calibrated(from_form=True)
    assert (form.method, form.by_class) == ("splitcp", True)


def test_groups_and_the_limit_on_errors_are_kept_too(predict, quick_eacp):
    flags = ["--method", "splitcp", "--by-group", "--group-column", "site", "--max-error", "0.2"]
    quick_eacp("calibrate", "old.csv", "--out", "saved.json", *flags)
    mask, said = predict(data="new.csv")
    assert np.array_equal(mask, calibration().predict(NEW, "splitcp", groups=NEW_GROUPS).mask)
    assert "at most 20%" in said


def test_another_version_of_the_model_is_refused(predict, quick_eacp):
    quick_eacp("calibrate", "old.csv", "--out", "saved.json", "--model-version", "7")
    assert np.array_equal(predict("--model-version", "7")[0], predict()[0])
    done = quick_eacp("predict", "new.csv", "--calibration", "saved.json", "--out", "a.csv", "--model-version", "8")
    assert (done.exit_code, "version '7'" in done.stderr) == (2, True)


def test_a_predictor_takes_up_the_adapter_that_a_calibration_was_made_for():
    model, logits = nn.Sequential(nn.BatchNorm1d(3)), np.log(OLD)
    first = eacp.Predictor(model, "tent+ecp2", adaptation={"learning_rate": 0.1}).calibrate(logits, LABELS)
    (second := eacp.Predictor(model)).calibration = first.calibration
    assert second.predict(np.log(FLAT)).entropy_quantile == first.predict(np.log(FLAT)).entropy_quantile
    # Outputs cannot adapt.
    assert np.array_equal(first.calibration.predict(logits).mask, first.calibration.predict(logits, "auto").mask)


@pytest.mark.usefixtures("shared_prefect", "predict")
def test_the_monitors_flow_uses_a_certificate(tmp_path):
    calibration().certify(NEW, KNOWN).save("saved.json")
    (tmp_path / "inbox").mkdir()
    pd.DataFrame(LATER[:100], columns=["p_0", "p_1", "p_2"]).to_csv("inbox/monday.csv", index_label="id")
    watch = monitor({"folder": "inbox", "calibration": "saved.json"})
    sizes = pd.read_parquet(f"{watch.record}/step-000000.parquet")["size"]
    assert sizes.tolist() == eacp.load_calibration("saved.json").predict(LATER[:100], "certified").sizes.tolist()


@pytest.mark.parametrize("step", [400, 1])
def test_a_predictor_reports_the_signs_of_shift(step):
    predictor = eacp.Predictor(Given(), "splitcp").calibrate(OLD, LABELS)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert not predictor.predict(NEW).shift.has_signs
        assert not caught
        *_, sets = (predictor.predict(FLAT[start : start + step]) for start in range(0, 400, step))
    assert [str(each.message).startswith("Shift: ") for each in caught] == [True]
    assert sets.shift.is_unfamiliar is calibration().is_unfamiliar(FLAT)
    if step > 1:
        assert sets.shift.estimated_coverage == pytest.approx(calibration().predict(FLAT, "splitcp").estimated_coverage)


def test_single_rows_lose_the_guarantee_once_the_window_has_moved_on():
    predictor = eacp.Predictor(Given(), window=64).calibrate(OLD, LABELS).certify(NEW, KNOWN)
    assert all(predictor.predict(LATER[[row]]).guarantee for row in range(64))
    with pytest.warns(eacp.EacpWarning, match="unlike those that were certified"):
        *_, last = (predictor.predict(FLAT[[row]]) for row in range(64))
    assert last.guarantee is None
