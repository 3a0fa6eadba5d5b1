"""Thresholds by class and by group, and sets that are never empty."""

import math
import warnings

import numpy as np
import pytest
from scipy.special import softmax

import eacp


def task(counts, seed=0, strengths=(3.0, 2.0, 0.8)):
    """The later classes are harder."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(np.repeat(np.arange(len(counts)), counts))
    return (np.eye(len(counts)) * np.resize(strengths, len(counts)))[labels] + rng.normal(
        size=(len(labels), len(counts))
    ), labels


def textbook(scores, alpha):
    """Vovk's, on the nonconformity 1 − p."""
    rank = math.ceil(round((len(scores) + 1) * (1 - alpha), 9))
    return np.sort(1 - scores)[rank - 1] if rank <= len(scores) else np.inf


def own(logits, labels):
    return softmax(logits, axis=1)[np.arange(len(labels)), labels]


@pytest.mark.parametrize("counts", [(9, 19, 20), (48, 49, 100), (8, 30, 30), (0, 30, 30)])
@pytest.mark.filterwarnings("ignore:1 of 3 classes have too few")
def test_by_class_is_the_textbook_rule(counts, tmp_path):
    (logits, labels), (new, _) = task(counts), task((99, 99, 99), seed=1)
    limits = [textbook(own(logits, labels)[labels == each], 0.1) for each in range(3)]
    eacp.calibrate(logits, labels).save(tmp_path / "saved.json")
    sets = eacp.load_calibration(tmp_path / "saved.json").predict(new, "splitcp", by_class=True)
    assert (sets.mask == (1 - softmax(new, axis=1) <= limits)).all()
    assert sets.own_guarantee == [0, 1, 2]


def test_groups_are_the_textbook_rule_and_are_matched_by_name(tmp_path):
    (logits, labels), (new, _) = task((40, 40, 40)), task((30, 30, 30), seed=1)
    groups, new_groups = np.repeat([7, 3], [19, 101]), np.resize(["3", "7"], 90)
    limits = {str(name): textbook(own(logits, labels)[groups == name], 0.1) for name in (3, 7)}
    eacp.calibrate(logits, labels, groups=groups * 1.0).save(tmp_path / "saved.json")
    sets = eacp.load_calibration(tmp_path / "saved.json").predict(new, "splitcp", groups=new_groups)
    assert (sets.mask == (1 - softmax(new, axis=1) <= np.array([limits[name] for name in new_groups])[:, None])).all()
    assert sets.own_guarantee == ["3", "7"]


def test_classes_with_few_rows_share_a_threshold_and_have_no_guarantee():
    (logits, labels), (new, _) = task((50, 8, 6, 0)), task((9, 9, 9, 9), seed=1)
    calibration = eacp.calibrate(logits, labels, classes=list("abcd"))
    with pytest.warns(
        eacp.EacpWarning, match=r"3 of 4 classes have too few.*\(b, c, d\).*none of them has a guarantee"
    ):
        sets = calibration.predict(new, "splitcp", by_class=True)
    assert sets.own_guarantee == ["a"]
    assert (
        sets.mask[:, 1:] == (1 - softmax(new, axis=1)[:, 1:] <= textbook(own(logits, labels)[labels > 0], 0.1))
    ).all()


def test_a_group_that_calibration_never_saw_gets_full_sets():
    calibration = eacp.calibrate(*task((20, 20, 20)), groups=["old"] * 60)
    with pytest.warns(eacp.EacpWarning, match=r"\(new\). So their sets hold every class"):
        sets = calibration.predict([[9.0, 0, 0]] * 2, "splitcp", groups=["old", "new"])
    assert list(sets) == [[0], [0, 1, 2]]


@pytest.mark.parametrize("way", ["class", "group"])
@pytest.mark.parametrize("shift", ["none", "classes swapped"])
def test_certified_misses_exactly_its_share_of_each_stratum(way, shift):
    """With each row in turn unlabelled, ⌊αn⌋ of a stratum's n rows rank too low. One rank more would show."""
    calibration, (logits, labels) = eacp.calibrate(*task((60, 60, 60))), task((10, 20, 29), seed=1)
    logits = logits[:, [1, 2, 0]] if shift == "classes swapped" else logits
    strata = labels if way == "class" else np.repeat([0, 1, 2], [10, 20, 29])
    choice = {"by_class": True} if way == "class" else {"groups": strata}
    missed = np.zeros(3, int)
    for row, label in enumerate(labels):
        known = {other: labels[other] for other in range(len(labels)) if other != row}
        with warnings.catch_warnings(action="ignore"):
            missed[strata[row]] += label not in calibration.predict(logits, "certified", known=known, **choice)[row]
    assert missed.tolist() == [1, 2, 2]


def test_certified_at_a_confidence_holds_for_each_class_in_this_draw():
    calibration, (logits, labels) = eacp.calibrate(*task((60, 60, 60))), task((500, 500, 500), seed=1)
    short, sizes = np.zeros(3), []
    for seed in range(20):
        known = {row: labels[row] for row in np.random.default_rng(seed).permutation(1500)[:500].tolist()}
        sets = calibration.predict(logits, "certified", known=known, by_class=True, confidence=0.9)
        short += np.array(list(sets.coverage_by_class(labels).values())) < 0.9
        sizes.append(sets.mean_size)
    assert short.max() <= 3
    assert np.mean(sizes) < 2.2
    assert "at least 0.9 in each class, with a confidence of 0.9" in sets.guarantee


def test_a_saved_certificate_serves_classes_and_groups(tmp_path):
    (logits, labels), (later, later_labels) = task((300, 300, 300), seed=1), task((600, 600, 600), seed=2)
    known = dict(enumerate(labels[:500]))
    eacp.calibrate(*task((60, 60, 60))).certify(logits, known, groups=labels == 2).save(tmp_path / "saved.json")
    calibration = eacp.load_calibration(tmp_path / "saved.json")
    hardest = [
        calibration.predict(later, "certified", **choice).coverage_by_class(later_labels)[2]
        for choice in ({}, {"by_class": True}, {"groups": later_labels == 2})
    ]
    assert min(hardest[1:]) > 0.87 > hardest[0]


def test_auto_by_class_only_adds_classes_and_helps_the_one_that_faded():
    calibration, (new, labels) = eacp.calibrate(*task((300,) * 3, strengths=[3])), task((300,) * 3, 1, [3])
    new[:, 2] -= 3
    plain, by_class = (calibration.predict(new, "auto", by_class=each) for each in (False, True))
    assert (by_class.mask >= plain.mask).all()
    assert by_class.coverage_by_class(labels)[2] > plain.coverage_by_class(labels)[2] + 0.05
    assert by_class.own_guarantee == []


@pytest.mark.parametrize(
    ("rule", "choice", "message"),
    [
        ("ecp2", {"by_class": True}, "ecp2 has no threshold for each class.*splitcp, auto, certified"),
        ("splitcp", {"groups": "ab"}, "one group for each of the 2 rows"),
        ("auto", {"groups": ["a", "b"]}, "auto has no threshold for each group.*splitcp, certified"),
        ("splitcp", {"groups": ["a", "b"]}, "does not know its rows' groups"),
        ("splitcp", {"groups": ["a", "b"], "by_class": True}, "not both"),
        ("splitcp", {"non_empty": "yes"}, "Use True or False"),
    ],
)
def test_what_cannot_be_divided_is_refused(rule, choice, message):
    with pytest.raises(eacp.EacpError, match=message):
        eacp.calibrate(*task((20, 20, 20))).predict([[3.0, 0, 0]] * 2, rule, **choice)


@pytest.mark.parametrize("rule", ["splitcp", "ecp2", "aps"])
def test_non_empty_fills_the_empty_sets_and_changes_no_other(rule):
    calibration, (new, _) = eacp.calibrate(*task((99,) * 3, strengths=[5]), alpha=0.2), task((99,) * 3, 1, [2])
    before, after = (calibration.predict(new, rule, non_empty=each) for each in (False, True))
    expected = before.mask.copy()
    expected[before.sizes == 0, new.argmax(axis=1)[before.sizes == 0]] = True
    assert before.empty_share > 0
    assert (after.mask == expected).all()


def test_many_empty_sets_are_warned_of():
    calibration = eacp.calibrate(*task((99,) * 3, strengths=[5]))
    with pytest.warns(eacp.EacpWarning, match="% of the sets are empty.*non_empty=True"):
        calibration.predict(task((99,) * 3, 1, [1])[0], "splitcp")
