"""The guarantee of certified, and its closed form against fitting again."""

import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax
from scipy.stats import beta, betabinom

import eacp
from eacp.conformal.few_labels.mending import KERNEL_WIDTH, LOWEST_FLOOR, OWN_SHARE, RIDGE, Correction, Kernel, mendings
from named import ANIMALS, draw

CALIBRATION = eacp.calibrate(*draw(0, n=300))


def hostile(kind, n, seed=1):
    """Logits and labels for four classes."""
    rng, (logits, labels) = np.random.default_rng(seed), draw(seed, n=n)
    if kind == "permuted":
        return logits[:, [1, 2, 3, 0]], labels
    if kind == "half permuted":
        return np.where(rng.random((n, 1)) < 0.5, logits, logits[:, ::-1]), labels
    if kind == "noise":
        return 9 * logits, rng.integers(4, size=n)
    if kind == "constant":
        return np.tile([2.0, 1, 0, -9], (n, 1)), labels
    if kind == "ties":
        return np.where(logits < 0, -np.inf, logits.round()).clip(min=[0, -np.inf, -np.inf, -np.inf]), labels
    if kind == "duplicates":
        return logits[np.arange(n) % 7], np.where(rng.random(n) < 0.7, labels[np.arange(n) % 7], 0)
    return logits, labels


def known_of(labels, rows):
    return {int(row): labels[row] for row in rows}


@pytest.mark.parametrize("kind", ["none", "permuted", "half permuted", "noise", "constant", "ties", "duplicates"])
@pytest.mark.parametrize(("m", "seed"), [(19, 1), (29, 2), (38, 3)])
def test_of_any_m_plus_one_rows_at_most_the_ranks_worth_are_missed(kind, m, seed):
    """Each in turn is the new row. That is the guarantee itself, with no luck in it, so one rank more would show."""
    logits, labels = hostile(kind, 60, seed)
    missed = 0
    for new in range(m + 1):
        known = known_of(labels, [row for row in range(m + 1) if row != new])
        missed += labels[new] not in CALIBRATION.predict(logits, "certified", known=known)[new]
    has_ties = kind in ("constant", "ties", "duplicates")
    assert missed <= (m + 1) // 10 if has_ties else missed == (m + 1) // 10


@pytest.mark.parametrize("kind", ["permuted", "noise", "duplicates"])
def test_the_same_holds_for_later_rows_after_saving(kind, tmp_path):
    (logits, labels), missed = hostile(kind, 70), 0
    for new in range(20):
        rows = [row for row in range(70) if row != new]
        CALIBRATION.certify(logits[rows], known_of(labels[rows], range(19))).save(tmp_path / "certified.json")
        missed += (
            labels[new] not in eacp.load_calibration(tmp_path / "certified.json").predict(logits[new], "certified")[0]
        )
    assert missed <= 2 if kind == "duplicates" else missed == 2


def refitted(calibration, logits, row, candidate_class):
    """Whether the class conforms, with every fit made again from its definition."""
    stats, certificate = calibration._stats, calibration._stats.certificate
    survey, labels = certificate.survey, np.append(certificate.labels, candidate_class)
    logs = np.vstack([certificate.log_probabilities, np.log(softmax(logits[row])).clip(min=survey.floor)])
    positions = logs - logs.mean(axis=1, keepdims=True) - survey.centre
    directions = positions / np.sqrt((positions**2).sum(axis=1, keepdims=True) + 1e-3)
    kernel = sum(
        np.exp(-((points[:, None] - points) ** 2).sum(axis=2) / (KERNEL_WIDTH * width)) / 2
        for points, width in zip((positions, directions), survey.widths, strict=True)
    )
    trials = []
    for mending in mendings(survey, stats.profile.temperature, Kernel(survey, logs).rows(logs), labels):
        start = softmax((logs + mending.start.log_weights) / mending.start.temperature, axis=1)
        scores = start[np.arange(len(labels)), labels]
        for out in range(len(labels)) if isinstance(mending, Correction) else ():
            rest = np.delete(np.arange(len(labels)), out)
            residuals = (np.eye(4)[labels] - start)[rest, labels[out]]
            fit = kernel[out, rest] @ np.linalg.solve(kernel[np.ix_(rest, rest)] + RIDGE * np.eye(len(rest)), residuals)
            scores[out] = (1 - OWN_SHARE) * np.clip(scores[out] + fit, 0, 1) + OWN_SHARE * scores[out]
        trials.append((np.log(scores + 1e-6).sum() - mending.handicap, scores))
    scores = max(trials, key=lambda trial: trial[0])[1]
    return (scores[:-1] <= scores[-1]).sum() >= len(labels) // 10


@settings(max_examples=8)
@given(st.integers(0, 999), st.sampled_from(["none", "permuted", "half permuted"]), st.integers(9, 32))
def test_the_closed_form_equals_fitting_again(seed, kind, m):
    logits, labels = hostile(kind, 66, seed)
    certified = CALIBRATION.certify(logits[:60], known_of(labels, range(m)))
    assert certified._stats.certificate.survey.floor > LOWEST_FLOOR
    wanted = [[refitted(certified, logits, row, each) for each in range(4)] for row in range(60, 66)]
    assert certified.predict(logits[60:], "certified").mask.tolist() == wanted


@pytest.mark.parametrize(("m", "later"), [(29, True), (45, True), (46, True), (50, False), (61, False), (69, True)])
def test_a_confidence_takes_the_largest_rank_that_keeps_it(m, later):
    """With too few labels to mend by, scores are fixed, so the rank shows in how many labelled rows fall outside."""
    logits, labels = hostile("noise", 150)
    others = 150 - m
    shortfall = {
        rank: beta.cdf(0.9, m + 1 - rank, rank) if later else betabinom.sf(others // 10, others, rank, m + 1 - rank)
        for rank in range(1, 8)
    }
    rank, known = max(rank for rank, chance in shortfall.items() if chance <= 0.05), known_of(labels, range(m))
    if later:
        sets = CALIBRATION.certify(logits, known, confidence=0.95).predict(logits[:m], "certified")
        assert m - sets.coverage(labels[:m]) * m == pytest.approx(rank - 1)
    else:  # the other rows begin with copies of the labelled ones
        logits[m : 2 * m], labels[m : 2 * m] = logits[:m], labels[:m]
        mask = CALIBRATION.predict(logits, "certified", known=known, confidence=0.95).mask
        assert (~mask[np.arange(m, 2 * m), labels[:m]]).sum() == rank - 1


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["permuted", "half permuted"])
def test_a_confidence_holds_for_each_draw_when_some_labels_mend(kind):
    logits, labels = hostile(kind, 700)
    plain = CALIBRATION.predict(logits, "splitcp")
    draws = [
        CALIBRATION.predict(logits, "certified", known=known_of(labels, plain.sample(120, seed)), confidence=0.9)
        for seed in range(300)
    ]
    assert 0.01 < np.mean([sets.coverage(labels) < 0.9 for sets in draws]) < 0.1 + 2.5 * math.sqrt(0.09 / 300)
    assert np.mean([sets.mean_size for sets in draws]) < 3.2


def test_very_many_labels_are_divided(monkeypatch):
    monkeypatch.setattr("eacp.conformal.rules.certified.MOST_SPENT_TWICE", 20)
    logits, labels = hostile("permuted", 500)
    plain = CALIBRATION.predict(logits, "splitcp")
    coverages = [
        CALIBRATION.predict(logits, "certified", known=known_of(labels, plain.sample(59, seed))).coverage(labels)
        for seed in range(400)
    ]
    # 20 mend and 39 rank, so a rank is worth 1/40.
    assert np.mean(coverages) == pytest.approx(0.9, abs=0.009)


def test_labels_mend_a_systematic_mistake():
    logits, labels = hostile("permuted", 600)
    sets = CALIBRATION.predict(logits, "certified", known=known_of(labels, range(60)))
    assert sets.mean_size < 0.6 * CALIBRATION.predict(logits, "oracle", labels=labels).mean_size


def test_a_labelled_rows_set_is_its_label_and_no_figure_counts_it():
    pd = pytest.importorskip("pandas")
    logits, labels = hostile("half permuted", 100)
    names, calibration = np.array(ANIMALS)[labels], eacp.calibrate(*draw(0), classes=ANIMALS)
    sets = calibration.predict(logits, "certified", known=pd.Series(names).iloc[29::-1])
    assert [sets.names(row) for row in range(30)] == names[:30, None].tolist()
    rest, covered = sets.mask[30:], sets.mask[np.arange(30, 100), labels[30:]]
    assert (sets.mean_size, sets.coverage(names)) == (rest.sum(axis=1).mean(), covered.mean())
    assert sets.accuracy(names) == (logits.argmax(axis=1) == labels)[30:].mean()
    assert sets.coverage_by_class(names)["cat"] == covered[labels[30:] == 0].mean()
    assert sets.estimated_coverage is None
    assert "at least 0.9, on average over the draw" in sets.guarantee
    assert calibration.predict(logits, "auto").guarantee is None


def test_a_certified_calibration_knows_its_own_rows():
    logits, labels = hostile("permuted", 100)
    known = known_of(labels, range(5, 35))
    again = CALIBRATION.certify(logits, known).predict(logits, "certified")
    assert list(again) == list(CALIBRATION.predict(logits, "certified", known=known))
    with pytest.raises(eacp.InputError, match="cannot audit"):
        again.audit(known)


def test_other_rows_that_are_just_as_sure_are_not_taken_for_its_own():
    """A single tree gives every row a confidence of 1."""
    labels, later = np.random.default_rng(0).integers(4, size=(2, 100))
    certified = CALIBRATION.certify(np.eye(4)[labels], known_of(labels, range(30)), probabilities=True)
    assert list(certified.predict(np.eye(4)[later], "certified", probabilities=True)) == later[:, None].tolist()


@pytest.mark.parametrize(("m", "confidence", "needed"), [(0, None, 9), (8, None, 9), (20, 0.95, 29)])
def test_too_few_labels_give_full_sets_and_say_how_many_are_needed(m, confidence, needed):
    logits, labels = hostile("none", 20_000)
    with pytest.warns(eacp.EacpWarning, match=f"at least {needed} rows"):
        sets = CALIBRATION.predict(logits, "certified", known=known_of(labels, range(m)), confidence=confidence)
    assert sets.mask[m:].all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"known": None}, "needs the labels of a few"),
        ({"known": [0, 1]}, "Pass {row: label}"),
        ({"known": {60: 0}}, "positions from 0 to 59"),
        ({"known": {-1: 0}}, "positions from 0 to 59"),
        ({"known": {"a.png": 0}}, "'a.png', but rows are positions"),
        ({"known": {7: 4}}, "Label 4 in row 7"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"rule": "auto"}, "Use the rule certified"),
    ],
)
def test_bad_labels_are_refused(arguments, message):
    with pytest.raises(eacp.InputError, match=message):
        CALIBRATION.predict(**{"logits": hostile("none", 60)[0], "rule": "certified", "known": {0: 0}} | arguments)


def test_a_row_that_is_labelled_twice_is_refused():
    known = pytest.importorskip("pandas").Series([0, 1], index=[3, 3])
    with pytest.raises(eacp.InputError, match="row 3 more than once"):
        CALIBRATION.predict(hostile("none", 60)[0], "certified", known=known)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_rows(monkeypatch):
    monkeypatch.setattr("eacp.conformal.few_labels.mending.SURVEY_ENTRIES", 2**16)
    monkeypatch.setattr("eacp.conformal.outputs.BLOCK_ENTRIES", 2**14)
    monkeypatch.setattr("eacp.conformal.outputs.COPIES.free", 2**20)
    logits, labels = draw(0, n=16_000, n_classes=200, lift=5)
    calibration, known = eacp.calibrate(logits[:500], labels[:500]), known_of(labels, range(50))
    tracemalloc.start()
    calibration.predict(logits, "certified", known=known)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < logits.nbytes / 2
