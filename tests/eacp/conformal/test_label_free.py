import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import eacp


def draw(seed, n, scale=3, n_classes=8):
    """A model whose probabilities are right."""
    rng = np.random.default_rng(seed)
    logits = scale * rng.normal(size=(n, n_classes))
    return logits, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)


def tied_probabilities(seed, n, scale):
    logits, labels = draw(seed, n, scale)
    counts = np.random.default_rng(seed).multinomial(64, softmax(logits, axis=1))
    return counts / 64, labels


@given(st.integers(0, 10**6), st.floats(0.1, 9), st.integers(1, 80), st.sampled_from([0.1, 0.3]))
def test_qtc_follows_its_definition(seed, scale, n, alpha):
    (old, labels), (new, _) = tied_probabilities(seed, 64, 3), tied_probabilities(seed + 1, n, scale)
    beta = (old.max(axis=1) < np.quantile(new.max(axis=1), alpha)).mean()
    threshold = np.sort(old[range(64), labels])[min(64, max(1, int(beta * 65))) - 1]
    assert np.array_equal(
        eacp.calibrate(old, labels, alpha, probabilities=True).predict(new, "qtc").mask, new >= threshold
    )


@given(st.integers(0, 10**6), st.floats(0.1, 9), st.integers(1, 80), st.booleans())
def test_mass_is_that_of_a_search_over_every_threshold(seed, scale, n, with_ties):
    (old, labels), (new, _) = tied_probabilities(seed, 64, 3), tied_probabilities(seed + 1, n, scale)
    new = new if with_ties else softmax(draw(seed, n, scale / 100)[0], axis=1)  # many values in one bin
    tau = np.sort(old[range(64), labels])[12]
    level = old[old >= tau].sum() / 64
    threshold = min(tau, max(t for t in [0, *new.ravel()] if new[new >= t].sum() / n >= level - 1e-12))
    sets = eacp.calibrate(old, labels, 0.2, probabilities=True).predict(new, "mass")
    assert np.array_equal(sets.mask, new >= (threshold if tau else 0))


@pytest.mark.parametrize("rule", ["mass", "auto"])
def test_honest_doubt_is_followed_and_never_shown_as_evidence(rule):
    logits, labels = draw(1, 4000, scale=1, n_classes=50)
    calibration = eacp.calibrate(*draw(0, 4000, scale=4, n_classes=50))
    sets = calibration.predict(logits, rule)
    assert sets.coverage(labels) == pytest.approx(0.9, abs=0.025)
    assert sets.estimated_coverage is None
    assert (sets.mask >= calibration.predict(logits, "splitcp").mask).all()


def test_auto_sees_through_a_bias_towards_some_classes():
    """The truth is known here: the shifted model is right but for a constant in each class's logit."""
    calibration, (logits, labels) = eacp.calibrate(*draw(0, 4000, scale=6)), draw(1, 4000, scale=1.5)
    biased = logits + np.array([4, 3, 0, 0, 0, 0, -1, -2])
    assert calibration.predict(biased, "mass").coverage(labels) < 0.7
    assert calibration.predict(biased, "auto").coverage(labels) == pytest.approx(0.9, abs=0.03)


def test_a_real_change_in_the_classes_shares_does_not_set_auto_off():
    calibration, (logits, labels) = eacp.calibrate(*draw(0, 4000)), draw(1, 8000)
    auto, splitcp = (calibration.predict(logits[labels < 2], rule).mean_size for rule in ("auto", "splitcp"))
    assert auto < 1.1 * splitcp


@pytest.mark.parametrize("rule", ["qtc", "mass", "auto"])
@pytest.mark.parametrize(
    "new", [np.zeros((300, 8)), 1e4 * np.eye(8)[[0] * 300], np.where(np.arange(8) < 3, draw(2, 300, 1)[0], -np.inf)]
)
@pytest.mark.parametrize("scale", [3, 1e4])
def test_extreme_outputs_keep_the_top_class(rule, new, scale):
    sets = eacp.calibrate(*draw(0, 300, scale)).predict(new, rule)
    assert sets.mask[range(300), new.argmax(axis=1)].all() or (rule, scale) == ("qtc", 1e4)


@pytest.mark.parametrize("model", ["resnet18", "resnet50"])
def test_auto_meets_its_goals_on_the_reference_logits(shared_data, model):
    panel = {file.stem: dict(np.load(file)) for file in (shared_data / "logits" / model).glob("*.npz")}
    old, clean = panel.pop("calibration"), panel.pop("clean")
    gaps, ratios = [], []
    for alpha in (0.05, 0.1, 0.2):
        calibration = eacp.calibrate(**old, alpha=alpha)
        assert (
            calibration.predict(**clean, rule="auto").mean_size
            <= 1.15 * calibration.predict(**clean, rule="splitcp").mean_size
        )
        for shift in panel.values():
            auto, oracle = (calibration.predict(**shift, rule=rule) for rule in ("auto", "oracle"))
            gaps.append(abs(auto.coverage(shift["labels"]) - 1 + alpha))
            ratios.append(auto.mean_size / oracle.mean_size)
    assert np.mean(gaps) <= 0.03
    assert np.exp(np.log(ratios).mean()) <= 1.25


def test_the_estimate_allows_for_a_model_that_piles_its_predictions_up():
    calibration, (logits, labels) = eacp.calibrate(*draw(0, 4000, scale=6)), draw(1, 4000, scale=1.5)
    sets = calibration.predict(logits + np.array([4, 3, 0, 0, 0, 0, -1, -2]), "splitcp")
    assert sets.coverage(labels) < 0.4
    assert sets.estimated_coverage == pytest.approx(sets.coverage(labels), abs=0.05)
