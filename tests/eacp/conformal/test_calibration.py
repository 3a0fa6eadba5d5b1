import json
import math
import subprocess
import sys
import tracemalloc
from fractions import Fraction
from importlib.util import find_spec

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import eacp
from eacp.conformal.arrays import Allowance


def tensor(values, **options):
    """Skips the test where there is no torch, as in `make test-core`."""
    return pytest.importorskip("torch").tensor(values, **options)


def ladder(n):
    """Two-class rows whose true-label probabilities are 1/(n+1) … n/(n+1), so the threshold shows its rank."""
    true = np.random.default_rng(0).permutation(np.arange(1, n + 1) / (n + 1))
    return np.column_stack([true, 1 - true]), np.zeros(n, int)


def draw(rng, n, n_classes=10):
    """Logits, and labels drawn from their own softmax."""
    logits = 2 * rng.standard_normal((n, n_classes))
    return logits, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)


@pytest.mark.parametrize(
    ("n", "alpha", "rank"),
    [
        (999, 0.1, 100),
        (998, 0.1, 99),
        (99, 0.29, 29),
        (99, np.float32(0.29), 29),
        (99, np.array(0.29, np.float32), 29),
        (999, lambda: tensor(0.01), 10),
        (99, lambda: tensor([0.29]).bfloat16(), 29),
        (999, 1 - 0.9, 100),
        (9, 1 - 0.9, 1),
        (9999, 1 - 0.9999, 1),
        (2, 1 / 3, 1),
        (5, 1 - 1e-16, 5),
    ],
)
def test_threshold_is_the_exact_order_statistic(n, alpha, rank):
    alpha = alpha() if callable(alpha) else alpha
    assert eacp.calibrate(*ladder(n), alpha, probabilities=True).threshold == rank / (n + 1)


@given(st.integers(100, 3000), st.integers(10, 999))
def test_rank_agrees_with_exact_arithmetic(n, thousandths):
    rank = math.floor(Fraction(thousandths, 1000) * (n + 1))
    assert eacp.calibrate(*ladder(n), thousandths / 1000, probabilities=True).threshold == rank / (n + 1)


@pytest.mark.parametrize(("alpha", "needed"), [(0.1, 9), (1 - 0.9, 9), (0.05, 19), (0.03, 33)])
def test_too_few_points_give_every_class_and_say_how_many_are_needed(alpha, needed):
    with pytest.warns(eacp.EacpWarning, match=f"at least {needed},"):
        calibration = eacp.calibrate(*ladder(needed - 1), alpha, probabilities=True)
    for rule in ("splitcp", "ecp2", "qtc", "mass", "auto"):
        assert calibration.predict([[1.0, 0.0]], rule).mask.all()
        assert calibration.predict([[1.0, 0.0]], rule, protocol="authors").mask.all()
    assert eacp.calibrate(*ladder(needed), alpha, probabilities=True).threshold > 0


@pytest.mark.parametrize(("n", "alpha"), [(19, 0.1), (25, 0.1), (12, 0.3)])
def test_the_guarantee_holds_over_exchangeable_splits(n, alpha):
    rng = np.random.default_rng(n)
    coverages = []
    for _ in range(1500):
        logits, labels = draw(rng, n + 100)
        sets = eacp.calibrate(logits[:n], labels[:n], alpha).predict(logits[n:], "splitcp")
        coverages.append(sets.coverage(labels[n:]))
    error = 3.5 * np.std(coverages) / math.sqrt(len(coverages))
    assert error < 0.5 / (n + 1), "the test must be able to see a rank that is off by one"
    assert 1 - alpha - error <= np.mean(coverages) <= 1 - alpha + 1 / (n + 1) + error
    assert np.mean(coverages) == pytest.approx(1 - math.floor(alpha * (n + 1)) / (n + 1), abs=error)


def test_ties_at_the_threshold_are_inside():
    calibration = eacp.calibrate([[0.25, 0.75, 0]] * 20, [0] * 20, probabilities=True)
    assert list(calibration.predict([[0.25, 0.25, 0.5], [0.24, 0.26, 0.5]], "splitcp")) == [[0, 1, 2], [1, 2]]


def test_ties_survive_a_reordering_of_the_classes():
    rng = np.random.default_rng(0)
    row = rng.standard_normal(200)
    calibration = eacp.calibrate([row] * 20, [0] * 20)
    shuffled = np.array([rng.permutation(row) for _ in range(300)])
    assert np.array_equal(calibration.predict(shuffled, "splitcp").mask, shuffled >= row[0])


@given(st.floats(0, 760), st.floats(0, 5), st.booleans())
def test_a_tie_is_inside_however_small_its_probability(depth, second, probabilities):
    row = np.array([0, -second, -depth - 5, -depth - 5 - 1e-5]) + 3.3
    rows = np.tile(softmax(row) if probabilities else row, (9, 1))
    sets = eacp.calibrate(rows, [2] * 9, probabilities=probabilities).predict(rows, "splitcp")
    assert sets[0][:3] == [0, 1, 2]
    # Further down, float64 cannot tell the last two classes apart.
    assert depth > 700 or 3 not in sets[0]


def test_huge_logits_do_not_overflow():
    calibration = eacp.calibrate([[1e4, 1e4, -1e4]] * 20, [0] * 20)
    sets = calibration.predict([[-1e4, 1e4, -1e4], [-1e4, -1e4, -1e4]], "splitcp")
    assert calibration.threshold == 0.5
    assert list(sets) == [[1], []]
    assert sets.entropy_quantile == pytest.approx(0.9 * math.log(3))


@pytest.mark.parametrize("rule", ["splitcp", "naive", "ecp1", "ecp2", "oracle"])
def test_masked_classes_are_as_good_as_absent(rule):
    logits, labels = draw(np.random.default_rng(1), 200)
    masked = np.hstack([logits, np.full((200, 3), -np.inf)])
    plain, padded = (eacp.calibrate(x, labels).predict(x, rule, labels=labels) for x in (logits, masked))
    assert list(padded) == list(plain)
    assert padded.entropy_quantile == pytest.approx(plain.entropy_quantile)
    assert padded.estimated_coverage == pytest.approx(plain.estimated_coverage)


def test_zero_probabilities_add_no_entropy():
    rows = [[0.5, 0.5, 0.0, 0.0]] * 20
    sets = eacp.calibrate(rows, [0] * 20, probabilities=True).predict(rows)
    assert sets.entropy_quantile == pytest.approx(math.log(2))
    assert sets[0] == [0, 1]


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(np.float16),
        lambda x: tensor(x).half(),
        lambda x: tensor(x).bfloat16(),
        lambda x: tensor(x, requires_grad=True),
        lambda x: list(tensor(x, requires_grad=True)),
        np.asfortranarray,
        np.ndarray.tolist,
    ],
)
def test_every_form_gives_the_float64_answer(convert):
    rng = np.random.default_rng(2)
    logits = rng.integers(-120, 120, (99, 50)) / 8  # exact in half precision, but their softmax is not
    labels = rng.integers(50, size=99)
    probabilities = softmax(logits, axis=1)
    threshold = np.sort(probabilities[np.arange(99), labels])[9]
    calibration = eacp.calibrate(convert(logits), tensor(labels) if find_spec("torch") else labels)
    assert calibration.threshold == pytest.approx(threshold, rel=1e-12)
    assert np.array_equal(calibration.predict(convert(logits), "splitcp").mask, probabilities >= threshold)


@pytest.mark.parametrize("row", [[[0.25] * 4], [0.25] * 4])
def test_one_test_row(row):
    sets = eacp.calibrate([[0.4, 0.2, 0.2, 0.2]] * 9, [0] * 9, probabilities=True).predict(row, "ecp2")
    assert sets.mask.tolist() == [[True] * 4]  # 0.25 · (ln 4)² = 0.48 reaches 0.4
    assert sets.coverage([3]) == 1


@pytest.mark.parametrize("probabilities", [False, True])
@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_the_callers_arrays_are_unchanged(probabilities, library):
    share = pytest.importorskip(library).asarray
    logits, labels = draw(np.random.default_rng(3), 50)
    values = softmax(logits, axis=1) if probabilities else logits
    before = values.copy(), labels.copy()
    calibration = eacp.calibrate(values, labels, probabilities=probabilities)
    for rule in ("splitcp", "naive", "ecp2", "oracle"):
        calibration.predict(share(values), rule, labels=labels)
    assert np.array_equal(values, before[0])
    assert np.array_equal(labels, before[1])


def test_a_matrix_beyond_the_allowance_is_never_copied(monkeypatch):
    monkeypatch.setattr("eacp.conformal.outputs.COPIES", Allowance(2**25))
    monkeypatch.setattr("eacp.conformal.outputs.thread_count", lambda: 1)  # each thread holds a few blocks
    rng = np.random.default_rng(4)
    logits, labels = rng.standard_normal((12_000, 1000), np.float32), rng.integers(1000, size=12_000)
    eacp.calibrate(logits[:20], labels[:20])  # imports are not what is measured
    tracemalloc.start()
    calibration = eacp.calibrate(logits, labels)
    for rule in ("naive", "ecp2"):
        calibration.predict(logits, rule).coverage(labels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < logits.nbytes / 2


GOOD = np.arange(60.0).reshape(20, 3)


def with_row(row):
    return np.vstack([GOOD[:7], [row], GOOD[8:]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"logits": with_row([0, np.nan, 0])}, "Row 7 .* NaN.*fp32"),
        ({"logits": with_row([0, np.inf, 0])}, r"Row 7 .* \+inf"),
        ({"logits": with_row([-np.inf] * 3)}, "Row 7 masks every class"),
        ({"logits": [], "labels": []}, "empty"),
        ({"logits": np.empty((0, 3)), "labels": []}, "empty"),
        ({"logits": GOOD[:, :1]}, "column for each class"),
        ({"logits": [[1, 2], [1]]}, "different lengths"),
        ({"logits": None}, "must be numbers"),
        ({"probabilities": True}, "should be probabilities.* row 0.*logits"),
        ({"labels": [0] * 19 + [3]}, "Label 3 in row 19 .* 0 to 2"),
        ({"labels": [1] * 19 + [3]}, "count from 1"),
        ({"labels": [-1] * 20}, "Label -1"),
        ({"labels": [0.5] * 20}, "whole numbers"),
        ({"labels": [np.nan] * 20}, "Label nan"),
        ({"labels": ["cat"] * 20}, "must be numbers"),
        ({"labels": [0] * 19}, "19 labels for 20 rows"),
        ({"labels": np.eye(20, 3)}, "one-hot"),
        *[({"alpha": alpha}, "between 0 and 1") for alpha in (0, 1, -0.1, 90, np.nan, None, "low")],
    ],
)
def test_bad_calibration_input_is_refused(arguments, message):
    with pytest.raises(eacp.EacpError, match=message) as caught:
        eacp.calibrate(**{"logits": GOOD, "labels": [0] * 20} | arguments)
    assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"logits": np.zeros((5, 4))}, "4 classes, but the calibration had 3"),
        ({"logits": with_row([0, np.nan, 0])}, "NaN"),
        ({"logits": np.empty((0, 3))}, "empty"),
        ({"rule": "splitpc"}, "Did you mean 'splitcp'"),
        ({"rule": "eacp2"}, "eacp.Predictor"),
        ({"rule": "oracle"}, "needs the test labels"),
        ({"betta": 0.5}, "Did you mean 'beta'"),
        ({"beta": 1.5}, "from 0 to 1"),
        ({"protocol": "author"}, "Did you mean 'authors'"),
    ],
)
def test_bad_test_input_is_refused(arguments, message):
    with pytest.raises(eacp.InputError, match=message):
        eacp.calibrate(GOOD, [0] * 20).predict(**{"logits": GOOD} | arguments)


def test_a_saved_calibration_predicts_the_same(tmp_path):
    logits, labels = draw(np.random.default_rng(5), 100)
    calibration = eacp.calibrate(logits, labels, 0.2)
    calibration.save(tmp_path / "saved.json")
    assert eacp.load_calibration(tmp_path / "saved.json") == calibration


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\x80\x04pickle", "not a saved calibration"),
        (b"[]", "not a saved calibration"),
        pytest.param(b'{"a":' * 100_000, "not a saved calibration", id="deep"),
        (json.dumps({"format": "eacp calibration", "version": 1}).encode(), "damaged"),
        (json.dumps({"format": "eacp calibration", "version": 99}).encode(), "Upgrade eacp"),
    ],
)
def test_other_files_are_not_loaded_as_calibrations(tmp_path, content, message):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(eacp.InputError, match=message):
        eacp.load_calibration(tmp_path / "file")


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *[("temperature", value) for value in (0, -1, math.nan, 1e300)],
        *[("threshold", value) for value in (7, 0.999, -0.1)],
        *[("n", value) for value in (-1, math.inf, 99.5, True)],
        ("n_classes", 1),
        ("alpha", 1),
        ("mass", 3),
        ("coverage_offset", -5),
        ("high_entropy", -1),
        ("version", 0),
        ("probabilities", "no"),
        ("scores.probability", [2.0] * 100),
        ("scores.rank", [11] * 100),
        ("scores.confidence", [0.5] * 99),
        ("labels", [10] * 100),
        ("labels", [0.5] * 100),
        ("classes.variance", [-1] * 10),
        ("origin.class_names", ["cat"]),
        ("origin.adapter", "eta"),
    ],
)
def test_impossible_values_are_refused_as_damage(tmp_path, key, value):
    eacp.calibrate(*draw(np.random.default_rng(5), 100)).save(path := tmp_path / "saved.json")
    saved, (section, _, name) = json.loads(path.read_text()), key.rpartition(".")
    (saved[section] if section else saved)[name] = value
    path.write_text(json.dumps(saved))
    with pytest.raises(eacp.InputError, match=f"damaged: its '{name}'"):
        eacp.load_calibration(path)


def test_the_file_keeps_each_rows_label_beside_its_score(tmp_path):
    logits, labels = draw(np.random.default_rng(5), 100)
    eacp.calibrate(logits, labels).save(tmp_path / "first.json")
    eacp.load_calibration(tmp_path / "first.json").save(tmp_path / "second.json")
    saved = json.loads((tmp_path / "second.json").read_text())
    assert saved["labels"] == labels.tolist()
    assert saved["scores"]["probability"] == pytest.approx(softmax(logits, axis=1)[np.arange(100), labels])


def test_saving_leaves_other_files_alone(tmp_path):
    (tmp_path / "saved.json.partial").write_text("mine")
    eacp.calibrate(*draw(np.random.default_rng(5), 100)).save(tmp_path / "saved.json")
    assert (tmp_path / "saved.json.partial").read_text() == "mine"
    assert len(list(tmp_path.glob("*.partial"))) == 1


def test_importing_eacp_loads_nothing_heavy():
    code = "import sys, eacp; print([m for m in ('torch', 'prefect', 'mlflow', 'scipy') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
