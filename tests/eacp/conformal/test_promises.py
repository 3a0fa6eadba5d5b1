"""A guarantee holds, or is not given."""

import numpy as np
import pytest
from scipy.special import softmax

import eacp
from eacp.conformal.few_labels.drawing import draw_rows, find_skipped

quietly = pytest.mark.filterwarnings("ignore::eacp.EacpWarning")


def task(count, seed, lift=2.5, confused=0.0, shares=None):
    """With the share ``confused`` of the rows, the model is drawn to the next class."""
    rng = np.random.default_rng(seed)
    labels = rng.choice(4, size=count, p=shares)
    seen = (labels + (rng.random(count) < confused)) % 4
    return softmax(1.5 * (rng.normal(size=(count, 4)) + lift * np.eye(4)[seen]), axis=1), labels


CALIBRATION = eacp.calibrate(*task(600, 0))


def test_a_draw_is_the_same_for_one_batch_and_differs_between_two():
    first, second = task(400, 1)[0], task(400, 2)[0]
    drawn = CALIBRATION.predict(first).sample(50)
    assert CALIBRATION.predict(np.log(first), "splitcp", probabilities=False).sample(80)[:50] == drawn
    # Two independent draws share 6.25 rows on average.
    assert len(set(CALIBRATION.predict(second).sample(50)) & set(drawn)) < 16


def test_over_many_batches_every_position_is_drawn_alike():
    drawn = [CALIBRATION.predict(task(20, seed)[0], "splitcp").sample(5) for seed in range(400)]
    assert np.abs(np.bincount(np.ravel(drawn)) - 100).max() < 3.5 * np.sqrt(400 * 0.25 * 0.75)


def test_rows_are_skipped_if_blank_or_taken_out_but_not_after_the_last_label():
    order = draw_rows(1000, 1000, batch=7)
    answered = [*order[:10], *order[13:40]]
    assert set(find_skipped(answered, order[40:50], [order])) == set(order[10:13])
    # Of somebody's own sample, only the blanks are known.
    assert find_skipped(range(40), [41, 40], [order]).tolist() == [40, 41]


@quietly
@pytest.mark.parametrize(("skipped", "rank"), [(0, 5), (1, 4), (4, 1), (5, 0)])
def test_each_skipped_row_costs_one_rank(skipped, rank):
    """49 drawn rows have the rank ⌊0.1 · 50⌋ = 5, of which the skipped ones take the lowest."""
    outputs, labels = task(300, 1)
    known = {row: None if row < skipped else labels[row] for row in range(49)}
    certificate = CALIBRATION.certify(outputs, known)._stats.certificate
    assert certificate.rank(49 - skipped, 0.1) == rank
    sets = CALIBRATION.predict(outputs, known=known)
    assert sets.mask[:skipped].all()
    assert sorted(sets.sample(300)) == list(range(49, 300))
    assert sets.mask[49:].all() == (rank == 0)


@quietly
@pytest.mark.parametrize("leave", [lambda row: {row: None}, lambda row: {}], ids=["blank", "taken out"])
@pytest.mark.parametrize("confused", [0.04, 0.25])
def test_promises_hold_though_the_hard_rows_get_no_label(confused, leave):
    covered, later_covered, broken, later_broken = [], [], 0, 0
    for seed in range(30):
        (outputs, labels), (later, truth) = (task(600, seed + part, confused=confused) for part in (1, 100))
        known, drawn = {}, CALIBRATION.predict(outputs).sample(150)
        for row in drawn:
            known |= {row: labels[row]} if outputs[row, labels[row]] > 0.05 else leave(row)
        others = np.setdiff1d(np.arange(600), drawn)
        covered.append(CALIBRATION.predict(outputs, known=known).mask[others, labels[others]].mean())
        certified = CALIBRATION.certify(outputs, known)
        later_covered.append(certified.predict(later).coverage(truth))
        decisions, afterwards = CALIBRATION.triage(outputs, known=known), certified.triage(later)
        taken = others[decisions.accepted[others]]
        broken += (decisions.prediction != labels)[taken].sum() > 0.1 * len(taken)
        later_broken += (afterwards.prediction != truth)[afterwards.accepted].sum() > 0.1 * afterwards.accepted.sum()
    assert min(np.mean(covered), np.mean(later_covered)) > 0.89
    assert max(broken, later_broken) <= 5


def test_an_audit_allows_for_any_label_on_a_skipped_row():
    outputs, labels = task(1000, 1, confused=0.25)
    sets = CALIBRATION.predict(outputs, "splitcp", non_empty=True)
    drawn = sets.sample(200)
    last_hit = max(place for place, row in enumerate(drawn) if labels[row] in sets[row])
    whole = {row: labels[row] for row in drawn[: last_hit + 1]}
    with pytest.warns(eacp.EacpWarning, match="No label for row"):
        audit = sets.audit({row: label if label in sets[row] else None for row, label in whole.items()})
    assert (audit.coverage, audit.verdict, audit.n + audit.n_skipped) == (1, "undecided", len(whole))
    assert audit.interval == (sets.audit(whole).interval[0], 1)


@pytest.fixture(params=[False, True], ids=["fresh", "saved"])
def certified(request, tmp_path):
    outputs, labels = task(1000, 1, lift=2.2)
    made = CALIBRATION.certify(outputs, {row: labels[row] for row in CALIBRATION.predict(outputs).sample(50)})
    made.save(tmp_path / "certified.json")
    return eacp.load_calibration(tmp_path / "certified.json") if request.param else made


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"lift": 1}, "less sure"),
        ({"lift": 4}, "more sure"),
        ({"lift": 2.2, "shares": [0.7, 0.1, 0.1, 0.1]}, "other classes"),
    ],
)
def test_a_certificate_lapses_on_rows_that_have_moved_on(certified, change, reason):
    outputs, _ = task(300, 2, **change)
    with pytest.warns(eacp.EacpWarning, match=f"{reason}.*no guarantee"):
        sets = certified.predict(outputs)
    assert sets.guarantee is None
    assert (sets.mask >= certified.predict(outputs, "auto").mask).all()
    with pytest.warns(eacp.EacpWarning, match=reason):
        decisions = certified.triage(outputs)
    assert not decisions.is_guarantee
    assert not decisions.accepted.any()


@quietly
def test_a_certificate_stands_on_rows_like_its_own(certified):
    promises = [
        certified.predict(task(count, seed, lift=2.2)[0]).guarantee for seed in range(2, 52) for count in (30, 500)
    ]
    assert sum(promise is None for promise in promises) <= 1


def test_a_promise_names_its_conditions(certified):
    outputs, labels = task(300, 2, lift=2.2)
    later, now = certified.predict(outputs), CALIBRATION.predict(outputs, known=dict(enumerate(labels[:50])))
    for promise in (later.guarantee, now.guarantee):
        assert "independent rows" in promise
        assert ("same distribution" in promise) != ("whatever the shift" in promise)
        assert promise.count(". ") == 0


def test_another_version_of_the_model_is_refused(tmp_path):
    outputs, labels = task(300, 1)
    eacp.calibrate(outputs, labels, model_version=3).save(tmp_path / "saved.json")
    calibration, known = eacp.load_calibration(tmp_path / "saved.json"), dict(enumerate(labels[:50]))
    assert len(calibration.predict(outputs, model_version="3")) == 300
    for use in (calibration.predict, calibration.triage, calibration.certify):
        with pytest.raises(eacp.InputError, match="version '3' of the model, not '4'"):
            use(outputs, known=known, model_version=4)
    with pytest.raises(eacp.InputError, match="version 'b'"):
        CALIBRATION.certify(outputs, known, model_version="b").predict(outputs, model_version="c")
