import itertools
import math
import warnings

import numpy as np
import pytest

import eacp
from eacp.conformal.few_labels.error_bounds import error_band, longest_safe_run, safe_cut

pytestmark = pytest.mark.filterwarnings("ignore:Nothing can be accepted")


def task(rows, seed=0, classes=4, strength=3.0):
    rng = np.random.default_rng(seed)
    labels = rng.integers(classes, size=rows)
    return strength * (strength * np.eye(classes)[labels] + rng.normal(size=(rows, classes))), labels


def label(labels, count, seed=0):
    return {int(row): labels[row] for row in np.random.default_rng(seed).permutation(len(labels))[:count]}


def is_broken(decisions, labels, known, max_error):
    accepted = np.delete(decisions.accepted, list(known))
    wrong = np.delete(decisions.prediction != labels, list(known))[accepted]
    return wrong.sum() > max_error * accepted.sum() + 1e-9


def share_of_deals_that_leave(band, labelled, others):
    deals = list(itertools.combinations(range(labelled + others), labelled))
    return np.mean([any(deal[e] - e > most for e, most in enumerate(band)) for deal in deals])


@pytest.mark.parametrize(("labelled", "others", "max_error"), [(7, 9, 0.6), (8, 8, 0.5), (5, 14, 0.7), (12, 5, 0.4)])
@pytest.mark.parametrize("confidence", [0.75, 0.9])
def test_the_band_holds_over_every_deal_and_would_not_if_one_lower(labelled, others, max_error, confidence):
    band = error_band(labelled, others, max_error, confidence)
    assert share_of_deals_that_leave(band, labelled, others) <= 1 - confidence
    assert share_of_deals_that_leave(band - 1, labelled, others) > 1 - confidence


def test_the_limit_holds_over_every_draw_wherever_the_errors_lie():
    rows, count, max_error, confidence = 12, 6, 0.4, 0.8
    draws = [np.isin(np.arange(rows), draw) for draw in itertools.combinations(range(rows), count)]
    patterns = np.random.default_rng(0).random((12, rows)) < 0.3
    worst = 0
    for is_wrong in [*patterns, np.arange(rows) < 3, np.arange(rows) >= rows - 3]:
        runs = [longest_safe_run(draw, is_wrong & draw, np.ones(rows, bool), max_error, confidence) for draw in draws]
        taken = [is_wrong[:run][~draw[:run]] for run, draw in zip(runs, draws, strict=True)]
        worst = max(worst, np.mean([each.sum() > max_error * len(each) for each in taken]))
    assert 0.05 < worst <= 1 - confidence


def test_a_run_ends_just_before_the_labelled_error_that_spoils_it():
    is_labelled = np.arange(200) % 2 == 0
    is_wrong = np.arange(200) >= 120
    # 60 others may hold 6 errors, and 64 no more. Each labelled error that is let in needs further room.
    run = longest_safe_run(is_labelled, is_wrong, np.ones(200, bool), 0.1, 0.9)
    assert run == 120 + 2 * (np.count_nonzero(error_band(100, 100, 0.1, 0.9) <= 6) - 1)


def test_a_cut_for_later_rows_is_the_exact_binomial_test():
    # 0.9 ** 22 is just under 0.1, and 0.9 ** 21 just over.
    assert safe_cut(np.arange(22.0), np.zeros(22, bool), 0.1, 0.9) == -math.inf
    assert safe_cut(np.arange(21.0), np.zeros(21, bool), 0.1, 0.9) == math.inf
    # With 38 rows, at most one error has a chance of 0.095; with 37, of 0.104.
    assert safe_cut(np.arange(38.0), np.arange(38) == 5, 0.1, 0.9) == -math.inf
    assert safe_cut(np.arange(37.0), np.arange(37) == 5, 0.1, 0.9) == math.inf


def test_a_cut_leaves_out_the_row_that_sets_it():
    scores = np.arange(40.0)
    assert safe_cut(scores, scores < 10, 0.1, 0.9) == 9


def hostile(kind):
    logits, labels = task(300, seed=1)
    flipped = np.random.default_rng(2).random(300) < 0.11
    noisy = np.where(flipped, (labels + 1) % 4, labels)
    return {
        "a ninth wrong throughout": (logits, noisy),
        "the surest are wrong": (logits, np.where(logits.max(axis=1) > 12.5, (labels + 1) % 4, labels)),
        "a constant model": (np.tile([5.0, 0, 0, 0], (300, 1)), flipped.astype(int)),
        "duplicate rows": (logits[np.arange(300) % 30], noisy[np.arange(300) % 30]),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["a ninth wrong throughout", "the surest are wrong", "a constant model", "duplicate rows"]
)
def test_known_labels_keep_the_limit_under_hostile_shifts(kind):
    calibration, (logits, labels) = eacp.calibrate(*task(200)), hostile(kind)
    draws = (label(labels, 120, seed) for seed in range(40))
    broken = [is_broken(calibration.triage(logits, known=known), labels, known, 0.1) for known in draws]
    assert sum(broken) <= 6


def test_known_labels_mend_the_predictions_of_a_model_that_swaps_classes():
    calibration, (logits, labels) = eacp.calibrate(*task(200), classes=list("abcd")), task(500, seed=1, strength=4.5)
    names = np.array(list("abcd"))[labels]
    known = label(names, 150)
    decisions = calibration.triage(logits[:, [1, 2, 3, 0]], known=known)
    assert decisions.accepted_share > 0.8
    assert not is_broken(decisions, names, known, 0.1)
    assert all(decisions.accepted[row] and decisions.prediction[row] == name for row, name in known.items())
    assert decisions.is_guarantee
    assert "whatever the shift" in decisions.basis
    assert str(decisions).startswith(f"Of 350 unlabelled rows, {(~decisions.accepted).sum()} need review")
    assert decisions.sets.guarantee


def test_without_labels_the_limit_holds_if_nothing_has_shifted_and_says_so():
    logits, labels = task(800, strength=2.0)
    broken, shares = 0, []
    for seed in range(40):
        old, new = np.split(np.random.default_rng(seed).permutation(800), [500])
        with warnings.catch_warnings(action="ignore"):
            decisions = eacp.calibrate(logits[old], labels[old]).triage(logits[new])
        broken += is_broken(decisions, labels[new], {}, 0.1)
        shares.append(decisions.accepted_share)
    assert broken <= 4
    assert 0.3 < np.mean(shares) < 0.9
    assert not decisions.is_guarantee
    assert "only if nothing has shifted" in str(decisions)
    assert (decisions.prediction == logits[new].argmax(axis=1)).all()


def test_without_labels_nothing_is_accepted_where_a_shift_shows():
    calibration = eacp.calibrate(*task(500, strength=2.5))
    with pytest.warns(eacp.EacpWarning, match="The outputs show shift"):
        decisions = calibration.triage(task(300, seed=1, strength=0.7)[0])
    assert not decisions.accepted.any()
    assert not decisions.is_guarantee


def test_single_rows_share_one_cut():
    calibration, (logits, labels) = eacp.calibrate(*task(2000, strength=1.7)), task(150, seed=1, strength=1.7)
    with warnings.catch_warnings(action="ignore"):
        single = [calibration.triage(row) for row in logits]
    accepted = np.array([each.accepted[0] for each in single])
    sureness = 1 / np.exp(logits - logits.max(axis=1, keepdims=True)).sum(axis=1)
    assert sureness[accepted].min() > sureness[~accepted].max()
    assert (logits.argmax(axis=1) != labels)[accepted].mean() < 0.15
    assert "over many small calls" in single[0].basis


def test_a_saved_certificate_triages_later_rows(tmp_path):
    (first, labels), (later, later_labels) = (task(500, seed, strength=4.5) for seed in (1, 2))
    swapped, known = [1, 2, 3, 0], label(labels, 150)
    eacp.calibrate(*task(200)).certify(first[:, swapped], known).save(tmp_path / "certified.json")
    calibration = eacp.load_calibration(tmp_path / "certified.json")
    decisions = calibration.triage(later[:, swapped])
    assert decisions.is_guarantee
    assert decisions.accepted_share > 0.8
    assert not is_broken(decisions, later_labels, {}, 0.1)
    assert "350 unlabelled rows" in str(calibration.triage(first[:, swapped]))
    for moved in (later[:, swapped] / 5, later[later_labels < 2][:, swapped]):
        with pytest.warns(eacp.EacpWarning, match="unlike those that were certified"):
            calibration.triage(moved)


@pytest.mark.parametrize(("classes", "shown"), [(list("abcd"), "other"), (None, -1)])
def test_accepting_a_row_of_no_class_counts_as_an_error(classes, shown):
    calibration = eacp.calibrate(*task(200), classes=classes, none_labels=["other"])
    logits, labels = task(600, seed=1, strength=4.5)
    known = label(labels, 150)
    assert calibration.triage(logits, known=known).accepted_share > 0.9
    decisions = calibration.triage(logits, known=known | dict.fromkeys(list(known)[::3], "other"))
    assert decisions.accepted_share < 0.1
    assert decisions.prediction[next(iter(known))] == shown


def test_the_order_of_the_rows_changes_no_decision():
    calibration, logits = eacp.calibrate(*task(500, strength=1.7)), task(300, seed=1, strength=1.7)[0].round()
    order = np.random.default_rng(0).permutation(300)
    with warnings.catch_warnings(action="ignore"):
        assert (calibration.triage(logits[order]).accepted == calibration.triage(logits).accepted[order]).all()


@pytest.mark.parametrize(("count", "cause"), [(0, "too few"), (10, "too few"), (150, "too many of the surest")])
def test_where_nothing_can_be_accepted_it_says_what_would_help(count, cause):
    logits, _ = task(400, seed=1)
    known = label(np.random.default_rng(5).integers(4, size=400), count)
    with pytest.warns(eacp.EacpWarning, match=f"Nothing can be accepted.*{cause}.*Label more rows"):
        decisions = eacp.calibrate(*task(200)).triage(logits, known=known)
    assert np.flatnonzero(decisions.accepted).tolist() == sorted(known)


@pytest.mark.parametrize("choice", [{"max_error": 10}, {"max_error": 0.0}, {"confidence": "0.9"}, {"confidence": 1.0}])
def test_a_limit_must_be_a_share(choice):
    with pytest.raises(eacp.EacpError, match="between 0 and 1"):
        eacp.calibrate(*task(200)).triage(task(50)[0], **choice)
