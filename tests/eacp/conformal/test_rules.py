import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax
from scipy.stats import entropy

import eacp


def calibrated_at(threshold, n_classes, alpha=0.1):
    row = [threshold] + [(1 - threshold) / (n_classes - 1)] * (n_classes - 1)
    return eacp.calibrate([row] * 99, [0] * 99, alpha, probabilities=True)


def random_probabilities(seed, n=150, n_classes=30, sharpness=2):
    return softmax(sharpness * np.random.default_rng(seed).standard_normal((n, n_classes)), axis=1)


@pytest.mark.parametrize(
    ("row", "classes"),
    [
        ([0.05, 0.95, 0, 0], [1]),
        ([0.15, 0.5, 0.3, 0.05], [0, 1, 2]),
        ([0.7, 0.2, 0.06, 0.04], [0, 1, 2]),  # the mass above class 2 is exactly 1 − α
        ([0.06, 0.06, 0.82, 0.06], [0, 1, 2]),  # ties enter by index
        ([0.25] * 4, [0, 1, 2, 3]),
    ],
)
def test_naive_includes_the_class_that_crosses_the_level(row, classes):
    assert calibrated_at(0.5, 4).predict([row], "naive")[0] == classes


@given(st.integers(0, 10**6), st.sampled_from([0.5, 1, 2, 3.25]), st.floats(0, 1), st.floats(0.2, 20))
def test_ecp_is_the_papers_formula(seed, power, beta, sharpness):
    probabilities = random_probabilities(seed, sharpness=sharpness)
    u = np.quantile(entropy(probabilities, axis=1), beta)
    sets = calibrated_at(0.1, 30).predict(probabilities, f"ECP{power}", beta=beta)
    assert sets.entropy_quantile == pytest.approx(u)
    assert np.array_equal(sets.mask, probabilities * max(1, u**power) >= 0.1)


def test_only_the_authors_protocol_lets_sets_shrink():
    row = [[0.8, 0.2]]  # entropy 0.5004, so u² = 0.25
    calibration = calibrated_at(0.1, 2)
    assert calibration.predict(row, "ecp2")[0] == [0, 1]
    assert calibration.predict(row, "ecp2", protocol="authors")[0] == [0]
    assert calibration.predict(row, "ecp2", protocol="authors", floor=True)[0] == [0, 1]
    assert calibration.predict([[1, 0]], "ecp2", protocol="authors")[0] == []


def test_the_authors_protocol_takes_a_quantile_for_each_batch():
    batches = [random_probabilities(0, 64, sharpness=9), random_probabilities(1, 10, sharpness=1)]
    wanted = [batch * np.quantile(entropy(batch, axis=1), 0.9) ** 2 >= 0.1 for batch in batches]
    sets = calibrated_at(0.1, 30).predict(np.vstack(batches), "ecp2", protocol="authors")
    assert np.array_equal(sets.mask, np.vstack(wanted))


def test_the_online_quantile_steps_from_the_calibration_entropy():
    calibration = calibrated_at(0.9, 4)
    start = entropy([0.9, 0.1 / 3, 0.1 / 3, 0.1 / 3])
    assert start == pytest.approx(0.435, abs=1e-3)
    # Against an entropy of 1.18, u rises by 0.9 to 1.335, then falls to 1.235: 0.9/u² is 0.505, then 0.590.
    sets = calibration.predict([[0.55, 0.15, 0.15, 0.15]] * 2, "ecp2", quantile_over="online", batch_size=1)
    assert list(sets) == [[0], []]


@given(st.integers(0, 10**6), st.integers(20, 300))
def test_the_oracle_covers_exactly_its_rank(seed, n):
    labels = np.random.default_rng(seed).integers(30, size=n)
    sets = calibrated_at(0.5, 30).predict(random_probabilities(seed, n), "oracle", labels=labels)
    assert sets.coverage(labels) == pytest.approx((n - (n + 1) // 10 + 1) / n)


@given(st.integers(0, 10**6), st.sampled_from(["splitcp", "naive", "ecp1", "ecp2"]))
def test_a_smaller_alpha_never_drops_a_class(seed, rule):
    rows, labels = random_probabilities(seed), np.random.default_rng(seed).integers(30, size=150)
    strict, lax = (eacp.calibrate(rows, labels, a, probabilities=True).predict(rows, rule) for a in (0.05, 0.2))
    assert (strict.mask >= lax.mask).all()


@pytest.mark.parametrize("rule", ["splitcp", "naive", "ecp2"])
def test_blocks_do_not_show_in_the_result(monkeypatch, rule):
    rows = random_probabilities(0)
    whole = calibrated_at(0.1, 30).predict(rows, rule, protocol="authors")
    monkeypatch.setattr("eacp.conformal.outputs.BLOCK_ENTRIES", 7 * 30)
    assert np.array_equal(calibrated_at(0.1, 30).predict(rows, rule, protocol="authors").mask, whole.mask)


@pytest.mark.parametrize("model", ["resnet18", "resnet50"])
def test_real_logits_give_the_reference_figures(shared_data, expected, model):
    folder = shared_data / "logits" / model
    calibration = eacp.calibrate(**np.load(folder / "calibration.npz"))
    estimate_errors = []
    for shift, wanted in expected["logits"][model].items():
        logits, labels = (np.load(folder / f"{shift}.npz")[name] for name in ("logits", "labels"))
        assert calibration.threshold == pytest.approx(wanted["threshold"], rel=1e-6)
        for rule in ("splitcp", "naive", "ecp1", "ecp2", "qtc", "mass", "oracle"):
            sets = calibration.predict(logits, rule, labels=labels)
            assert sets.coverage(labels) == pytest.approx(wanted[rule]["coverage"], abs=0.002), (shift, rule)
            assert sets.mean_size == pytest.approx(wanted[rule]["mean_size"], rel=0.005), (shift, rule)
            if rule in ("splitcp", "ecp2"):
                estimate_errors.append(math.fabs(sets.estimated_coverage - sets.coverage(labels)))
        assert sets.accuracy(labels) == pytest.approx(wanted["accuracy"], abs=1e-6)
        assert sets.entropy_quantile == pytest.approx(wanted["entropy_quantile"], rel=1e-6)
    assert len(estimate_errors) == 28
    assert np.mean(estimate_errors) < 0.05
