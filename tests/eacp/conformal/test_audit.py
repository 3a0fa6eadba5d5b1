"""Audits. Their chances are worked out exactly, over every order in which covered and missed rows can be drawn."""

import numpy as np
import pytest
from scipy.stats import hypergeom

import eacp
from eacp.conformal.few_labels.audit import audit_counts
from named import ANIMALS, draw

CALIBRATION = eacp.calibrate(*draw(0), classes=ANIMALS)


def sets_covering(covered, n_rows):
    """Every set is {cat}, and the first rows are cats."""
    sets = CALIBRATION.predict(np.tile([9.0, 0, 0, 0], (n_rows, 1)), "splitcp")
    return sets, np.where(np.arange(n_rows) < covered, "cat", "owl")


def audit(sets, labels, n, seed=0, **options):
    return sets.audit({row: labels[row] for row in sets.sample(n, seed)}, **options)


@pytest.fixture(scope="module")
def all_looks():
    return {(hits, n): audit_counts(hits, n, 100, 0.1) for n in range(1, 101) for hits in range(n + 1)}


def chance_of_ever(is_wrong, covered, looks):
    """Of someone who looks after every single label."""
    alive, wrong = {0: 1.0}, 0.0
    for n in range(100):
        following = dict.fromkeys(range(n + 2), 0.0)
        for hits, chance in alive.items():
            following[hits + 1] += chance * (covered - hits) / (100 - n)
            following[hits] += chance * (1 - (covered - hits) / (100 - n))
        alive = {hits: chance for hits, chance in following.items() if chance > 1e-15}
        wrong += sum(alive.pop(hits) for hits in list(alive) if is_wrong(looks[hits, n + 1]))
    return wrong


@pytest.mark.parametrize("covered", [20, 60, 84, 85, 93])
def test_the_interval_holds_at_all_looks_together(covered, all_looks):
    chance = chance_of_ever(lambda each: not each.interval[0] <= covered / 100 <= each.interval[1], covered, all_looks)
    assert 0.015 < chance <= 0.05


@pytest.mark.parametrize(("covered", "wrong"), [(84, "holds"), (85, "fails")])
def test_a_verdict_is_seldom_wrong_even_one_row_from_the_level(covered, wrong, all_looks):
    assert 0 < chance_of_ever(lambda each: each.verdict == wrong, covered, all_looks) <= 0.05
    assert all_looks[covered, 100].verdict not in (wrong, "undecided")


@pytest.mark.parametrize("n_rows", [200, 1000, 100_000])
def test_fifty_labels_catch_nine_in_ten_sets_that_cover_six_in_ten(n_rows):
    failing = [hits for hits in range(20, 51) if audit_counts(hits, 50, n_rows, 0.1).verdict == "fails"]
    assert hypergeom.cdf(max(failing), n_rows, int(0.6 * n_rows), 50) >= 0.9


def test_the_three_verdicts_and_their_words():
    assert str(audit(*sets_covering(300, 1000), 50)).startswith("The sets fail. Measured on 50 labels")
    assert audit(*sets_covering(1000, 1000), 50).verdict == "holds"
    sets, labels = sets_covering(900, 1000)
    found = audit(sets, labels, 50)
    assert (found.verdict, found.level, found.n) == ("undecided", 0.85, 50)
    assert found.coverage == np.mean(np.array(sets.sample(50)) < 900)
    assert f"About {found.more_labels} more" in str(found)
    total = 50 + found.more_labels
    assert audit_counts(round(found.coverage * total), total, 1000, 0.1).verdict != "undecided"
    assert audit(sets, labels, 50, level=0.5).verdict == "holds"
    assert audit(sets, labels, 1000).interval == (0.9, 0.9)


def test_a_sample_is_even_and_extends_a_smaller_one():
    sets, _ = sets_covering(0, 40)
    assert sets.sample(30, seed=3)[:10] == sets.sample(10, seed=3) != sets.sample(10, seed=4)
    assert sorted(sets.sample(99)) == list(range(40))
    assert sets.sample(10) != np.random.default_rng(0).permutation(40)[:10].tolist(), "an adapter's first batch"
    counts = np.bincount([row for seed in range(2000) for row in sets.sample(10, seed)])
    assert np.abs(counts - 500).max() < 4 * np.sqrt(2000 * 0.25 * 0.75)
    with pytest.raises(eacp.InputError, match="1 or more"):
        sets.sample(0)


def test_blanks_and_other_rows_than_the_sample_are_said():
    sets, labels = sets_covering(50, 100)
    rows = sets.sample(20)
    pd = pytest.importorskip("pandas")
    with pytest.warns(eacp.EacpWarning, match=f"No label for row {rows[0]}"):
        assert sets.audit(pd.Series([None, *labels[rows[1:]]], index=rows, dtype="string")).n == 19
    with pytest.warns(eacp.EacpWarning, match="not the first rows that sample"):
        sets.audit(dict(enumerate(labels[:20])))
    with pytest.raises(eacp.InputError, match="no labels"):
        sets.audit({})


def test_labels_that_made_the_sets_cannot_audit_them():
    logits, labels = draw(1)
    known = dict(enumerate(labels[:30]))
    certified = CALIBRATION.predict(logits, "certified", known=known)
    oracle, own = CALIBRATION.predict(logits, "oracle", labels=labels), CALIBRATION.predict(draw(0)[0], "splitcp")
    for sets in (certified, oracle, own):
        with pytest.raises(eacp.InputError, match="helped to make the sets"):
            sets.audit(known)
    assert sorted(certified.sample(200)) == list(range(30, 200))
    assert audit(certified, labels, 170).interval == (certified.coverage(labels),) * 2
