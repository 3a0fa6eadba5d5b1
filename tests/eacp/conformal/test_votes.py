"""Probabilities that are shares of a few votes, as a forest's are: many are exactly 0, and many tie."""

import numpy as np
import pytest

import eacp
from eacp.conformal.evidence import Evidence
from eacp.conformal.outputs import as_outputs


def make_votes(count, trees=10, seed=0):
    rng = np.random.default_rng(seed)
    truth = rng.dirichlet([0.15] * 5, count)
    return rng.multinomial(trees, truth) / trees, rng.multinomial(1, truth).argmax(axis=1)


def logarithms(votes):
    with np.errstate(divide="ignore"):
        return np.log(votes)


@pytest.mark.parametrize("rule", ["splitcp", "topk", "ecp2", "mass", "auto", "certified"])
def test_whichever_row_is_left_out_at_most_alpha_of_them_are_missed(rule):
    votes, labels = make_votes(40)
    missed = 0
    for row in range(40):
        others = np.arange(40) != row
        calibration = eacp.calibrate(votes[others], labels[others], probabilities=True)
        if rule == "certified":
            calibration = eacp.calibrate(*make_votes(200, seed=1), probabilities=True)
        known = {other: labels[other] for other in np.flatnonzero(others)} if rule == "certified" else None
        missed += labels[row] not in calibration.predict(votes, rule, known=known)[row]
    assert missed <= 4


def test_the_estimate_is_the_coverage_on_the_calibration_rows_though_a_softmax_splits_ties():
    votes, labels = make_votes(2000)
    true = votes[np.arange(2000), labels]
    for alpha in (0.1, 0.15, 0.2, 0.25, 0.3):
        threshold = np.sort(true)[int(alpha * 2001) - 1]
        sets = eacp.calibrate(logarithms(votes), labels, alpha).predict(logarithms(votes), "splitcp")
        assert np.array_equal(sets.mask, votes >= threshold)
        assert sets.estimated_coverage == pytest.approx(np.mean(true >= threshold), abs=1e-5)


@pytest.mark.parametrize("scale", [1, 0.5, 2])
def test_rows_with_no_vote_for_their_class_do_not_move_the_temperature(scale):
    votes, labels = make_votes(1000)
    has_vote = votes[np.arange(1000), labels] > 0
    grid = np.linspace(0.5, 2, 301)
    powers = votes[has_vote] ** (1 / grid[:, None, None])
    likelihoods = np.log(powers[:, np.arange(has_vote.sum()), labels[has_vote]] / powers.sum(axis=2)).sum(axis=1)
    fitted = Evidence(as_outputs(votes, True), labels).scaled(scale).temperature
    assert fitted * scale == pytest.approx(grid[likelihoods.argmax()], abs=0.005)


def test_mass_takes_a_whole_group_of_ties_and_no_class_without_a_vote():
    (votes, labels), (new, _) = make_votes(500), make_votes(500, seed=1)
    new = (new + np.roll(new, 1, axis=0)) / 2
    calibration = eacp.calibrate(votes, labels, 0.2, probabilities=True)
    held = votes[votes >= calibration.threshold].sum()
    threshold = max(value for value in np.unique(new) if new[new >= value - 1e-9].sum() >= held)
    assert 0 < threshold < calibration.threshold
    assert np.array_equal(calibration.predict(new, "mass").mask, new >= threshold - 1e-9)
    assert not calibration.predict(new, "auto").mask[new == 0].any()


def test_too_many_zeros_make_full_sets_with_a_warning():
    votes, labels = np.tile([0.5, 0.5, 0], (99, 1)), np.arange(99) % 2
    labels[:9] = 2
    assert eacp.calibrate(votes, labels, probabilities=True).threshold == 0.5
    labels[9] = 2
    with pytest.warns(eacp.EacpWarning, match="probability of 0 in 10 of 99"):
        calibration = eacp.calibrate(votes, labels, probabilities=True)
    for rule in ("splitcp", "ecp1", "ecp2", "mass", "auto"):
        assert calibration.predict(votes, rule).mask.all()


@pytest.mark.filterwarnings("error::eacp.EacpWarning")
def test_a_model_that_is_certain_of_every_row_gets_one_warning():
    labels = np.arange(60) % 3
    votes = np.eye(3)[labels]
    with pytest.warns(eacp.EacpWarning, match="certain of every row") as caught:
        eacp.calibrate(votes, labels, probabilities=True)
    assert len(caught) == 1

    votes[0] = [0.9, 0.1, 0]
    eacp.calibrate(votes, labels, probabilities=True)
