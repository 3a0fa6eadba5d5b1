import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import entropy, linregress

from eacp import EacpWarning
from eacp.experiment.measures.cells import evaluate_pass
from eacp.experiment.measures.studies import Request
from eacp.predict.calibration_refs import CalibrationPasses


@pytest.fixture
def data(simulate):
    return simulate(999, 5, seed=1), simulate(1999, 2, seed=2)


@pytest.fixture
def study(data, saved):
    def run(name):
        request = Request(["splitcp", "ecp2"], [0.1], studies=[name])
        findings = evaluate_pass(saved("test", *data[1]), CalibrationPasses(saved("clean", *data[0])), request)
        assert list(findings.studies) == [name, "errors"]
        return findings.studies[name]

    return run


def true_scores(logits, labels):
    return softmax(logits, axis=1)[np.arange(len(labels)), labels]


def tau(logits, labels, alpha):
    return np.sort(true_scores(logits, labels))[round(alpha * (len(labels) + 1)) - 1]


def u(logits, level):
    return np.quantile(entropy(softmax(logits, axis=1), axis=1), level)


def test_the_beta_sweep(study, data):
    rows = study("beta")
    assert len(rows) == 2 * 6 * 6
    assert all(row["beta"] == row["target"] for row in rows if row["matched"])
    for row in rows:
        threshold = tau(*data[0], 1 - row["target"]) / max(1, u(data[1][0], row["beta"]) ** row["power"])
        assert row["coverage"] == pytest.approx((true_scores(*data[1]) >= threshold).mean())


def test_the_slope_of_the_ideal_scale(study, data):
    alphas = np.arange(2, 11) / 20
    line = linregress(np.log(u(data[1][0], 1 - alphas)), np.log([tau(*data[0], a) / tau(*data[1], a) for a in alphas]))
    rows = study("scaling")
    assert [row["alpha"] for row in rows if row["fitted"]] == pytest.approx(alphas)
    assert (rows[0]["slope"], rows[0]["intercept"]) == pytest.approx((line.slope, line.intercept))


def test_the_measures_of_uncertainty(study, data):
    probabilities = softmax(data[1][0], axis=1)
    (row,) = study("uncertainty")
    assert row["true_score"] == pytest.approx(true_scores(*data[1]).mean())
    assert row["entropy"] == pytest.approx(entropy(probabilities, axis=1).mean())
    assert row["variance"] == pytest.approx((probabilities**2).mean() - 1 / 30**2)
    assert row["one_minus_max"] == pytest.approx(1 - probabilities.max(axis=1).mean())


def test_a_temperature_applies_at_calibration_too(study, data):
    (clean, clean_labels), (logits, labels) = data
    rows = study("temperature")
    for row in rows:
        scaled = logits / row["temperature"]
        scale = u(scaled, 0.9) ** 2 if row["method"] == "ecp2" else 1
        threshold = tau(clean / row["temperature"], clean_labels, 0.1) / scale
        assert row["coverage"] == pytest.approx((true_scores(scaled, labels) >= threshold).mean())
    ece = {row["temperature"]: row["ece"] for row in rows}
    assert ece[1] < ece[0.9] < ece[0.8]  # the simulated model is right at 1


def test_without_labels_there_is_no_study(data, saved):
    request = Request(["splitcp"], [0.1], studies=["beta"])
    with pytest.warns(EacpWarning, match="leave out blind"):
        findings = evaluate_pass(saved("blind", data[1][0]), CalibrationPasses(saved("clean", *data[0])), request)
    assert findings.studies == {}
