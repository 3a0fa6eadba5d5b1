"""The baselines against their definitions, written out plainly."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import eacp
from eacp.conformal.rules.robust import highest_covering_ranks
from eacp.conformal.rules.weighted import density_ratios, weighted_thresholds


def draw(rng, n, sharpness=2.0, n_classes=12):
    logits = rng.normal(size=(n, n_classes)) * sharpness
    return logits, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)


def cumulative_scores(probabilities, share, k_reg, penalty):
    scores = np.empty_like(probabilities)
    for row, values in enumerate(probabilities):
        above = 0
        for rank, label in enumerate(sorted(range(len(values)), key=lambda label: -values[label]), 1):
            scores[row, label] = above + share * values[label] + penalty * max(0, rank - k_reg)
            above += values[label]
    return scores


@given(st.integers(0, 10**6), st.sampled_from([("aps", 0), ("raps", 0.05)]))
def test_cumulative_rules_without_lots_follow_their_definition_through_ties(seed, case):
    rule, penalty = case
    logits, labels = draw(np.random.default_rng(seed), 140)
    probabilities = softmax(logits.round(), axis=1)
    true = cumulative_scores(probabilities[:99], 1, 2, penalty)[np.arange(99), labels[:99]]
    wanted = cumulative_scores(probabilities[99:], 0, 2, penalty) <= np.sort(true)[79] + 1e-13
    calibration = eacp.calibrate(probabilities[:99], labels[:99], 0.2, probabilities=True)
    sets = calibration.predict(probabilities[99:], rule, randomise=False, k_reg=2, penalty=0.05)
    assert np.array_equal(sets.mask, wanted)


@given(st.integers(0, 10**6), st.sampled_from([0.03, 0.1, 0.3]))
def test_short_and_long_sets_among_many_tied_classes_follow_the_definition(seed, alpha):
    rng = np.random.default_rng(seed)
    logits = np.round(rng.standard_normal((40, 400)) * np.linspace(0.5, 5, 40)[:, None])
    order = np.argsort(-logits, axis=1, kind="stable")
    falling = np.take_along_axis(softmax(logits, axis=1), order, axis=1)
    wanted = np.take_along_axis(falling.cumsum(axis=1) - falling <= 1 - alpha, order.argsort(axis=1), axis=1)
    assert np.array_equal(
        eacp.calibrate(logits, order[:, 0], alpha, allow_chance=True).predict(logits, "naive").mask, wanted
    )


def test_aps_covers_sure_and_unsure_rows_alike_even_one_at_a_time():
    rng = np.random.default_rng(0)
    calibration = eacp.calibrate(*draw(rng, 20_000))
    for sharpness in (0.5, 8):
        logits, labels = draw(rng, 1500, sharpness)
        covered = [label in calibration.predict(row, "aps")[0] for row, label in zip(logits, labels, strict=True)]
        assert np.mean(covered) == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize(("radius", "level"), [(0, 0.9), (0.001, 0.912628), (0.05, 0.961126), (1, 0.995426)])
def test_rc_with_a_radius_is_splitcp_at_the_published_level(radius, level):
    logits, labels = draw(np.random.default_rng(1), 1999)
    probabilities = softmax(logits, axis=1)
    threshold = np.sort(probabilities[np.arange(1999), labels])[1999 - math.ceil(2000 * level)]
    sets = eacp.calibrate(logits, labels).predict(logits, "rc", radius=radius)
    assert np.array_equal(sets.mask, probabilities >= threshold * (1 - 1e-13))


@given(st.integers(0, 10**6), st.integers(5, 45), st.sampled_from([0.1, 0.25, 0.5]))
def test_the_worst_slab_is_that_of_a_search_over_every_run(seed, n, alpha):
    ranks = np.random.default_rng(seed).permutation(n)
    runs = [ranks[start:stop] for start in range(n) for stop in range(start + -(-n // 10), n + 1)]
    wanted = max(r for r in range(n) if all((run < r).mean() <= alpha + 1e-12 for run in runs))
    assert highest_covering_ranks(ranks[None], alpha) == [wanted]


def test_rc_estimates_a_radius_that_covers_the_hardest_slab():
    rng = np.random.default_rng(2)
    features = rng.random((4000, 1))
    logits, labels = draw(rng, 4000, np.where(features < 0.2, 1, 6))
    hard = draw(rng, 4000, 1)
    calibration = eacp.calibrate(logits, labels, features=features)
    sets = calibration.predict(hard[0], "rc")
    assert calibration.predict(hard[0], "splitcp").coverage(hard[1]) < 0.8
    assert sets.coverage(hard[1]) == pytest.approx(0.91, abs=0.025)
    same = calibration.predict(hard[0], "rc", radius=sets.details["radius"])
    assert same.mean_size == pytest.approx(sets.mean_size, rel=0.01)


@given(st.integers(0, 10**6), st.floats(0.02, 0.6))
def test_weighted_thresholds_follow_their_definition(seed, alpha):
    rng = np.random.default_rng(seed)
    probabilities, weights, test_weights = rng.random(30), rng.exponential(size=30), rng.exponential(3, size=9)
    for own, threshold in zip(
        test_weights, weighted_thresholds(probabilities, weights, test_weights, alpha), strict=True
    ):
        enough = [p for p in probabilities if weights[probabilities >= p].sum() / (weights.sum() + own) >= 1 - alpha]
        assert threshold == max(enough, default=0)


def test_equal_weights_give_splitcps_rank():
    assert weighted_thresholds(np.arange(1, 100) / 100, np.ones(99), np.ones(1), 0.29) == [0.29]


def shifted(rng, n, mean):
    """The first feature sets how hard a row is. Moving its mean from 0 to 1 is a density ratio of exp(x − 1/2)."""
    features = rng.normal(size=(n, 5)) + np.eye(5)[0] * mean
    return *draw(rng, n, np.exp(1.2 - 0.8 * features[:, :1]), n_classes=30), features


def test_wcp_finds_a_known_density_ratio_and_restores_coverage():
    rng = np.random.default_rng(3)
    (logits, labels, features), (new_logits, new_labels, new_features) = shifted(rng, 8000, 0), shifted(rng, 5000, 1)
    ratios, _ = density_ratios(features.astype("f4"), new_features.astype("f4"), seed=0)
    assert np.abs(np.log(ratios) - (features[:, 0] - 0.5)).mean() < 0.08

    calibration = eacp.calibrate(logits, labels, features=features)
    sets = calibration.predict(new_logits, "wcp", features=new_features)
    assert calibration.predict(new_logits, "splitcp").coverage(new_labels) < 0.84
    assert sets.coverage(new_labels) == pytest.approx(0.9, abs=0.02)
    assert sets.details["effective_sample_size"] == pytest.approx(8000 / math.e, rel=0.15)  # n / E[w²]


def test_many_features_and_no_shift_leave_the_weights_equal():
    ratios, _ = density_ratios(*np.random.default_rng(4).normal(size=(2, 150, 600)).astype("f4"), seed=0)
    assert ratios.sum() ** 2 / (ratios**2).sum() > 140


@pytest.mark.parametrize("rule", ["rc", "wcp"])
def test_without_features_the_logits_stand_in_and_a_saved_calibration_says_what_it_lacks(rule, tmp_path):
    logits, labels = draw(np.random.default_rng(5), 300)
    logits[:, 0], labels[labels == 0] = -np.inf, 1
    calibration = eacp.calibrate(logits, labels)
    with pytest.warns(eacp.EacpWarning, match=f"{rule} uses the logits"):
        assert calibration.predict(logits, rule).coverage(labels) > 0.88
    calibration.save(tmp_path / "saved.json")
    with pytest.raises(eacp.InputError, match="a saved calibration lacks"):
        eacp.load_calibration(tmp_path / "saved.json").predict(logits, rule)


@pytest.mark.parametrize(
    ("features", "message"),
    [(np.ones((3, 4)), "shape"), (np.full((50, 4), np.nan), "Row 0"), (np.ones((50, 3)), "same layer")],
)
def test_wrong_features_are_refused(features, message):
    logits, labels = draw(np.random.default_rng(6), 50)
    with pytest.raises(eacp.InputError, match=message):
        eacp.calibrate(logits, labels, features=np.ones((50, 4))).predict(logits, "wcp", features=features)


def ranks_of(probabilities):
    return 1 + np.argsort(np.argsort(-probabilities, axis=1, kind="stable"), axis=1)


@given(st.integers(0, 10**6))
def test_topk_follows_its_definition_through_ties(seed):
    logits, labels = draw(np.random.default_rng(seed), 60)
    probabilities = softmax(logits.round(), axis=1)
    ranks = ranks_of(probabilities)
    k = np.sort(ranks[np.arange(19), labels[:19]])[15]  # the ⌈0.8 · 20⌉-th
    calibration = eacp.calibrate(probabilities[:19], labels[:19], 0.2, probabilities=True)
    assert np.array_equal(calibration.predict(probabilities[19:], "topk").mask, ranks[19:] <= k)


@given(st.integers(0, 10**6), st.sampled_from([0.2, 0.03, 0.0]))
def test_saps_without_lots_follows_its_definition(seed, weight):
    logits, labels = draw(np.random.default_rng(seed), 60)
    probabilities = softmax(logits, axis=1)
    scores = probabilities.max(axis=1, keepdims=True) + (ranks_of(probabilities) - 1) * weight
    bound = np.sort(scores[np.arange(19), labels[:19]])[15]
    sets = eacp.calibrate(logits[:19], labels[:19], 0.2).predict(
        logits[19:], "saps", randomise=False, saps_weight=weight
    )
    assert np.array_equal(sets.mask, scores[19:] <= bound)


def test_saps_draws_its_lots_as_defined():
    """Every true class is second, so the bound is 0.5 + 0.2 · 0.9, and a class enters with a chance that follows."""
    calibration = eacp.calibrate([[0.5, 0.3, 0.2]] * 9999, [1] * 9999, probabilities=True)
    rows = np.repeat([[0.8, 0.15, 0.05], [0.6, 0.3, 0.1], [0.4, 0.35, 0.25]], 10_000, axis=0)
    shares = calibration.predict(rows, "saps").mask.reshape(3, -1, 3).mean(axis=1)
    np.testing.assert_allclose(shares, [[0.68 / 0.8, 0, 0], [1, 0.4, 0], [1, 1, 0.4]], atol=0.02)
