"""Rows that belong to no class, and the p-value for "unlike the calibration rows"."""

import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest

import eacp

NAMES = ["ant", "bee", "cat"]


def draw(n, seed, share_none=0.0, none=-1):
    """Calibrated probabilities. Rows of no class are flatter."""
    rng = np.random.default_rng(seed)
    is_none = rng.random(n) < share_none
    rows = np.where(is_none[:, None], rng.dirichlet([4, 4, 4], n), rng.dirichlet([0.3, 0.3, 0.3], n))
    labels = (rows.cumsum(axis=1) > rng.random((n, 1))).argmax(axis=1)
    return rows, np.where(is_none, none, labels)


def calibrated(alpha=0.1, **options):
    return eacp.calibrate(*draw(300, 0), alpha, probabilities=True, none_labels=[-1], **options)


def test_such_rows_are_left_out_of_the_calibration_and_that_is_said():
    rows, labels = draw(300, 0, 0.4)
    with pytest.warns(UserWarning, match=f"Left out {(labels == -1).sum()} of the 300 calibration rows"):
        calibration = eacp.calibrate(rows, labels, probabilities=True, none_labels=[-1])
    scores = np.sort(rows[labels >= 0, labels[labels >= 0]])
    assert (calibration.n, calibration.threshold) == (len(scores), scores[(len(scores) + 1) // 10 - 1])


@pytest.mark.filterwarnings("ignore:Left out")
def test_the_calibration_data_still_cannot_audit_its_own_sets(tmp_path):
    rows, labels = draw(300, 0, 0.4)
    eacp.calibrate(rows, labels, probabilities=True, none_labels=[-1]).save(tmp_path / "c.json")
    for given in (rows, rows[labels >= 0]):
        with pytest.raises(eacp.EacpError, match="helped to make the sets"):
            eacp.load_calibration(tmp_path / "c.json").predict(given, "splitcp").audit({0: 0})


@pytest.mark.parametrize("none", [-1, 3, "Out of scope"])
def test_figures_are_over_the_rest_also_after_saving(none, tmp_path):
    eacp.calibrate(*draw(300, 0), 0.3, probabilities=True, classes=NAMES, none_labels=none).save(tmp_path / "c.json")
    rows, labels = draw(400, 1, 0.5)
    sets = eacp.load_calibration(tmp_path / "c.json").predict(rows, "splitcp")
    typed = [NAMES[label] if label >= 0 else str(none).upper() for label in labels]
    rest = labels >= 0
    held = sets.mask[rest, labels[rest]]
    alone = eacp.load_calibration(tmp_path / "c.json").predict(rows[rest], "splitcp")

    assert sets.coverage(typed) == held.mean()
    assert sets.accuracy(typed) == (rows.argmax(axis=1) == labels)[rest].mean()
    assert sets.coverage_by_class(typed) == {name: held[labels[rest] == i].mean() for i, name in enumerate(NAMES)}
    for figure in ("coverage_interval", "coverage_by_size", "ece"):
        assert getattr(sets, figure)(typed) == getattr(alone, figure)(labels[rest])
    empty = (~sets.mask[~rest].any(axis=1)).sum()
    assert empty > 0
    assert sets.count_none(typed) == ((~rest).sum(), empty)


@pytest.mark.parametrize("rule", ["oracle", "saocp", "dtaci", "magl", "magl-d", "magdis"])
def test_rules_that_see_labels_learn_nothing_from_them(rule):
    rows, labels = draw(300, 1, 0.4)
    rest, calibration = labels >= 0, calibrated()
    alone = calibration.predict(rows[rest], rule, labels=labels[rest])
    assert (calibration.predict(rows, rule, labels=labels).mask[rest] == alone.mask).all()


def test_columns_are_still_named_by_the_other_labels():
    pandas = pytest.importorskip("pandas")
    rows, labels = draw(200, 0, 0.3, none=3)
    frame = pandas.DataFrame(rows, columns=["p_1", "p_2", "p_3"])
    with pytest.warns(UserWarning, match="Left out"):
        calibration = eacp.calibrate(frame, (labels + 1) % 4, probabilities=True, none_labels=[0])
    assert calibration.predict(frame, "splitcp").accuracy((labels + 1) % 4) == (
        (rows.argmax(axis=1) == labels)[labels < 3].mean()
    )


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        ([0, 1, -1], {}, "none_labels="),
        (["ant", "bee", "other"], {"classes": NAMES}, "none_labels="),
        ([0, 1, 2], {"none_labels": [2]}, "also the class '2'"),
        ([0, 1, 2], {"none_labels": ["Bee"], "classes": NAMES}, "also the class 'bee'"),
        ([0, 1, 2], {"none_labels": [None]}, "blank"),
        ([-1, -1, -1], {"none_labels": [-1]}, "Every calibration row"),
    ],
)
def test_refusals(labels, options, message):
    with pytest.raises(eacp.EacpError, match=message):
        eacp.calibrate(draw(3, 0)[0], labels, probabilities=True, **options)


def test_rows_that_all_belong_to_no_class_are_counted_but_have_no_coverage():
    sets = calibrated().predict(draw(40, 1)[0], "splitcp")
    assert sets.count_none([-1] * 40).rows == 40
    with pytest.raises(eacp.EacpError, match="None of these rows"):
        sets.coverage([-1] * 40)


@pytest.mark.parametrize(
    ("tops", "expected"),
    [([0.6, 0.7, 0.8, 0.9, 0.95], [1, 2, 3, 4, 5]), ([0.6, 0.6, 0.8, 0.8, 1.0], [2, 2, 4, 4, 5]), ([1.0] * 5, [5] * 5)],
)
def test_a_p_value_is_the_rank_among_all_rows_with_ties_in_its_favour(tops, expected):
    """Each of five rows is in turn the new one, which is what exchangeable means."""
    rows = np.column_stack([tops, 1 - np.array(tops)])
    found = []
    for new in range(5):
        calibration = eacp.calibrate(np.delete(rows, new, axis=0), [0] * 4, 0.25, probabilities=True)
        found.append(calibration.predict(rows[new, ::-1], "splitcp").p_values[0])
    assert found == [rank / 5 for rank in expected]


def test_a_released_calibration_gives_p_values():
    path = next((Path(__file__).parents[2] / "released").rglob("calibration.json"))
    before = np.array(json.loads(path.read_text())["scores"]["confidence"])
    calibration = eacp.load_calibration(path)
    rows = np.random.default_rng(0).dirichlet([0.1] * calibration.n_classes, 50)
    expected = [(1 + (before <= top).sum()) / (len(before) + 1) for top in rows.max(axis=1)]
    assert calibration.predict(rows, "splitcp", probabilities=True).p_values.tolist() == expected


def sets_with(hits, misses, nones, **options):
    """Every set is {0}."""
    calibration = eacp.calibrate([[0.9, 0.1]] * 20, [0] * 20, probabilities=True, **options)
    return calibration.predict([[0.95, 0.05]] * (hits + misses + nones), "splitcp")


@pytest.mark.parametrize(("hits", "misses", "nones"), [(9, 1, 0), (4, 5, 7), (12, 0, 3), (0, 6, 1), (17, 3, 20)])
def test_an_audit_spans_the_intervals_for_every_possible_number_of_rows_in_scope(hits, misses, nones):
    known = dict(enumerate([0] * hits + [1] * misses + [-1] * nones))
    audit = sets_with(40, 0, 0, none_labels=[-1]).audit(known)
    rest = {row: label for row, label in known.items() if label >= 0}
    each = [sets_with(n, 0, 0).audit(rest).interval for n in range(len(rest), 41 - nones)]
    assert audit.interval == pytest.approx((min(low for low, _ in each), max(high for _, high in each)))
    assert (audit.coverage, audit.n, audit.n_none) == (hits / (hits + misses), hits + misses, nones)


def test_an_audit_errs_at_most_one_time_in_twenty_over_all_looks():
    sets, rng = sets_with(60, 20, 120, none_labels=[-1]), np.random.default_rng(0)
    intervals, errors = {}, 0
    for _ in range(400):
        labels = rng.permutation([0] * 60 + [1] * 20 + [-1] * 120).tolist()
        looks = [tuple(sorted(labels[:n])) for n in (20, 40, 60, 100, 200)]
        for look in set(looks) - set(intervals):
            intervals[look] = sets.audit(dict(enumerate(look))).interval
        errors += any(not intervals[look][0] <= 0.75 <= intervals[look][1] for look in looks)
    assert errors <= 20
    assert intervals[looks[-1]] == (0.75, 0.75)


def test_certified_covers_the_rows_in_scope_exactly_as_promised():
    """Of ten rows in scope each is in turn the unlabelled one. At α = 0.2, two must be missed and no more."""
    rows, labels = draw(10, 3)
    rows, labels = np.vstack([rows, draw(6, 4, 1.0)[0]]), np.append(labels, [-1] * 6)
    calibration, covered = calibrated(0.2), 0
    for new in range(10):
        known = {row: labels[row] for row in range(14) if row != new}
        sets = calibration.predict(rows, "certified", known=known)
        covered += sets.coverage(labels)
    assert covered == 8
    assert not sets.sizes[10:14].any()
    assert sets.count_none(labels).rows == 2
    assert "belong to a class" in sets.guarantee


def test_a_saved_certificate_knows_its_rows_of_no_class_again(tmp_path):
    rows, labels = draw(200, 1, 0.4)
    known = {row: labels[row] for row in range(60)}
    calibrated().certify(rows, known).save(tmp_path / "c.json")
    again = eacp.load_calibration(tmp_path / "c.json").predict(rows, "certified")
    assert (again.mask == calibrated().predict(rows, "certified", known=known).mask).all()
    assert "belong to a class" in eacp.load_calibration(tmp_path / "c.json").predict(rows[:9], "certified").guarantee
    assert not again.sizes[:60][labels[:60] == -1].any()


@pytest.mark.filterwarnings("ignore:.*too few")
def test_certified_keeps_its_confidence_however_many_rows_are_in_scope():
    """The exact chance of falling short, from the rank that it takes for each count of labelled rows in scope."""
    total, drawn, alpha, confidence = 60, 24, 0.3, 0.8
    calibration, tops = calibrated(alpha), np.linspace(0.05, 0.95, total)
    rows = np.column_stack([tops, (1 - tops) / 2, (1 - tops) / 2])
    ranks = {}
    for count in range(drawn + 1):
        # Each labelled row has a twin among the others, which is left out just if it scores under the rank.
        twinned = np.vstack([rows[:drawn], rows[: total - drawn]])
        known = dict(enumerate([0] * count + [-1] * (drawn - count)))
        sets = calibration.predict(twinned, "certified", known=known, confidence=confidence)
        ranks[count] = 0 if sets.mask[drawn:].all() else 1 + (~sets.mask[drawn : drawn + count, 0]).sum()

    def chance(found, size, marked, taken):
        return math.comb(marked, found) * math.comb(size - marked, taken - found) / math.comb(size, taken)

    def risk(in_scope, ranks):
        failing = 0
        for count, below in itertools.product(range(min(drawn, in_scope - 1) + 1), range(drawn)):
            lowest = math.floor(alpha * (in_scope - count) + 1e-9) + ranks[count]
            if below < ranks[count]:
                failing += chance(count, total, in_scope, drawn) * chance(below, in_scope, lowest, count)
        return failing

    assert max(risk(n, ranks) for n in range(1, total + 1)) <= 1 - confidence
    one_higher = {count: min(rank + 1, count) for count, rank in ranks.items()}
    assert max(risk(n, one_higher) for n in range(1, total + 1)) > 1 - confidence
