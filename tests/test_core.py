"""What eacp-core promises. Each program runs where only NumPy and SciPy can be imported, whatever is installed."""

import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

RELEASED = Path(__file__).parent / "released"
PRELUDE = """
import sys
from importlib.machinery import PathFinder

class OnlyTheCore(PathFinder):
    @classmethod
    def find_spec(cls, name, path=None, target=None):
        spec = super().find_spec(name, path, target)
        is_foreign = spec and not path and "-packages" in str(spec) and name not in ("eacp", "numpy", "scipy")
        return None if is_foreign else spec

sys.meta_path[sys.meta_path.index(PathFinder)] = OnlyTheCore

import numpy as np
import eacp

rng = np.random.default_rng(0)
logits = 3 * rng.normal(size=(600, 12))
labels = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
"""


@pytest.fixture
def run(tmp_path):
    def run(code):
        command = [sys.executable, "-c", PRELUDE + textwrap.dedent(code)]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def test_every_rule_works_with_names_after_saving_and_loading(run):
    printed = run("""
        from eacp.conformal.rules import RULES

        names = np.array(list("abcdefghijkl"))
        calibration = eacp.calibrate(logits[:300], names[labels[:300]], classes=list(names), features=logits[:300])
        calibration.save("calibration.json")
        for rule in RULES:
            options = {"labels": names[labels[300:]], "features": logits[300:]}
            known = dict(enumerate(options["labels"][:100])) if RULES[rule].uses_known else None
            sets = calibration.predict(logits[300:], rule, known=known, **options)
            assert sets.coverage(options["labels"]) > 0.8, rule
            assert sets.sizes.tolist() == sets.mask.sum(axis=1).tolist(), rule
            assert sorted(sets.names(0)) == list(names[sets.mask[0]]), rule
            if rule not in ("rc", "wcp"):  # which need the calibration's rows
                again = eacp.load_calibration("calibration.json").predict(logits[300:], rule, known=known, **options)
                assert np.array_equal(again.mask, sets.mask), rule
            print(rule)
    """)
    assert {"splitcp", "auto", "wcp", "saocp"} <= set(printed.split())


def test_a_predictor_takes_anything_with_predict_proba(run):
    printed = run("""
        class Model:
            classes_ = np.array(list("abcdefghijkl"))

            def predict_proba(self, rows):
                return np.exp(rows) / np.exp(rows).sum(axis=1, keepdims=True)

        names = Model.classes_[labels]
        predictor = eacp.Predictor(Model()).calibrate(logits[:300], names[:300])
        sets = predictor.predict(logits[300:])
        assert np.array_equal(sets.mask, eacp.calibrate(logits[:300], labels[:300]).predict(logits[300:], "auto").mask)
        assert predictor.predict(logits[:1]).names(0)
        for refused in (lambda: eacp.Predictor(Model(), "tent"), lambda: predictor.save("folder")):
            try:
                refused()
            except eacp.InputError as error:
                print(error)
    """)
    assert "cannot adapt" in printed
    assert "calibration.save" in printed


def test_released_calibrations_open(run):
    files = [str(file) for file in RELEASED.glob("format-*/calibration.json")]
    assert run(f"for file in {files}: print(0 < eacp.load_calibration(file).threshold < 1)").split()[:2] == ["True"] * 2


def test_a_rule_can_be_registered_but_not_under_an_adapters_name(run):
    printed = run("""
        eacp.register_rule("best")(lambda probabilities: probabilities.max(axis=1))
        sets = eacp.calibrate(logits, labels).predict(logits, "best")
        assert list(sets) == logits.argmax(axis=1)[:, None].tolist()
        try:
            eacp.register_rule("tent")(lambda threshold: threshold)
        except eacp.InputError as error:
            print(error)
    """)
    assert "'tent' is taken" in printed


@pytest.mark.parametrize("name", ["load_predictor", "register_dataset", "_load_pyfunc"])
def test_what_needs_more_names_the_package(run, name):
    printed = run(f"""
        try:
            eacp.{name}("x")
        except ImportError as error:
            assert isinstance(error, eacp.EacpError)
            print(error)
    """)
    assert "Install the package eacp in place of eacp-core" in printed


def test_looking_around_raises_nothing(run):
    printed = run("""
        from eacp import *

        assert set(eacp.__all__) <= set(dir(eacp))
        assert all(hasattr(eacp, name) for name in eacp.__all__) and not hasattr(eacp, "absent")
        assert not isinstance(1, Predictor | None)
        help(eacp)
    """)
    assert "calibrate(" in printed
