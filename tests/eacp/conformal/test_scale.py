"""Logits, probabilities and percentages give the same sets, in float32 or float64, with no option named."""

import numpy as np
import pytest
from scipy.special import expit, softmax

import eacp

RNG = np.random.default_rng(0)
LOGITS = RNG.normal(size=(1200, 8)) * np.repeat([4, 2], 600)[:, None]
LABELS = (LOGITS + RNG.gumbel(size=LOGITS.shape)).argmax(axis=1)
FORMS = {
    "logits": LOGITS,
    "positive logits": LOGITS + 30,
    "probabilities": softmax(LOGITS, axis=1),
    "percentages": 100 * softmax(LOGITS, axis=1),
}
THRESHOLD = np.sort(FORMS["probabilities"][range(600), LABELS[:600]])[59]


@pytest.mark.parametrize("later", FORMS)
@pytest.mark.parametrize("first", FORMS)
def test_every_form_gives_the_sets_of_the_definition(first, later):
    calibration = eacp.calibrate(FORMS[first][:600], LABELS[:600])
    assert calibration.threshold == pytest.approx(THRESHOLD)
    if "logits" in later and "logits" not in first:
        with pytest.raises(eacp.InputError, match="probabilities=False"):
            calibration.predict(FORMS[later][600:])
        return
    wanted = FORMS["probabilities"][600:] >= THRESHOLD
    assert np.array_equal(calibration.predict(FORMS[later][600:], "splitcp").mask, wanted)
    assert np.array_equal(calibration.predict(FORMS[later][600], "splitcp").mask, wanted[:1])


def test_one_row_of_logits_that_comes_near_a_sum_of_1_stays_logits():
    row = [0.9, 0.11, 0, 0, 0, 0, 0, 0]
    sets = eacp.calibrate(LOGITS[:600], LABELS[:600]).predict(row, "splitcp")
    assert np.array_equal(sets.mask[0], softmax(row) >= THRESHOLD)


def test_sigmoids_are_refused_as_what_they_may_be():
    with pytest.raises(eacp.InputError, match=r"multi-label.*divide each row by its sum"):
        eacp.calibrate(expit(LOGITS), LABELS)
    assert eacp.calibrate(expit(LOGITS), LABELS, probabilities=False).predict(expit(LOGITS)).mean_size > 1


@pytest.mark.parametrize("row", [3, 1000])
def test_one_broken_row_does_not_turn_probabilities_into_logits(row):
    broken = FORMS["probabilities"].copy()
    broken[row, 0] = -0.5
    with pytest.raises(eacp.InputError, match=f"(?i)row {row}"):
        eacp.calibrate(broken, LABELS)


def test_a_calibration_that_took_the_softmax_twice_is_not_used_on_probabilities():
    calibration = eacp.calibrate(FORMS["probabilities"], LABELS, probabilities=False)
    with pytest.raises(eacp.InputError, match="read them as logits"):
        calibration.predict(FORMS["probabilities"])


def votes(count, trees, seed):
    rng = np.random.default_rng(seed)
    labels = rng.integers(4, size=count)
    shares = softmax(1.5 * (rng.normal(size=(count, 4)) + 1.8 * np.eye(4)[labels]), axis=1)
    return rng.multinomial(trees, shares) / trees, labels


@pytest.mark.filterwarnings("ignore::eacp.EacpWarning")
@pytest.mark.parametrize("as_logits", [False, True])
@pytest.mark.parametrize("trees", [5, 7, 10])
@pytest.mark.parametrize(("first", "later"), [(np.float32, np.float64), (np.float64, np.float32)])
def test_votes_tie_whatever_their_precision(first, later, trees, as_logits):
    (old, labels), (new, truth) = votes(1000, trees, 0), votes(400, trees, 1)
    if as_logits:
        old, new = np.log(old + 1e-3), np.log(new + 1e-3)
    exact, mixed = eacp.calibrate(old, labels), eacp.calibrate(old.astype(first), labels)
    for rule in ("splitcp", "naive", "aps", "raps", "saps", "topk", "ecp2", "qtc", "mass", "auto"):
        assert np.array_equal(mixed.predict(new.astype(later), rule).mask, exact.predict(new, rule).mask), rule
    sets, wanted = mixed.predict(new.astype(later), "splitcp"), exact.predict(new, "splitcp")
    assert np.array_equal(sets.p_values, wanted.p_values)
    assert sets.sample(30) == wanted.sample(30)
    assert np.array_equal(mixed.triage(new.astype(later)).accepted, exact.triage(new).accepted)

    known, further = dict(enumerate(truth[:100])), new[::-1]
    certified = mixed.certify(new.astype(first), known).predict(further.astype(later))
    assert certified.guarantee
    assert np.array_equal(certified.mask, exact.certify(new, known).predict(further).mask)


@pytest.mark.parametrize("total", [1, 100])
def test_probabilities_that_were_rounded_to_hundredths_stay_probabilities(total):
    rounded = np.random.default_rng(0).dirichlet(np.ones(15), 2000).round(2)
    labels = np.random.default_rng(1).multinomial(1, rounded / rounded.sum(axis=1, keepdims=True)).argmax(axis=1)
    assert np.abs(rounded.sum(axis=1) - 1).max() > 0.025
    calibration = eacp.calibrate((total * rounded).round(2), labels)
    assert calibration.threshold == pytest.approx(np.sort(rounded[range(2000), labels])[199], rel=0.03 * (total > 1))
