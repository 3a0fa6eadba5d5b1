from math import comb

import numpy as np
import pytest

import eacp


def sets_with(labels, covered, n_classes):
    """A covered row gets its class alone, and any other row the next two classes."""
    eye = np.eye(n_classes)
    calibration = eacp.calibrate(
        3 * eye[np.arange(40) % n_classes] + 6 * eye[(np.arange(40) + 1) % n_classes], np.arange(40) % n_classes
    )
    wrong = 9 * (eye[(labels + 1) % n_classes] + eye[(labels + 2) % n_classes])
    return calibration.predict(np.where(covered[:, None], 9 * eye[labels], wrong), rule="splitcp")


def table_of(*pairs):
    labels = np.repeat(np.arange(len(pairs)), [n for _, n in pairs])
    covered = np.concatenate([np.arange(n) < hits for hits, n in pairs])
    return sets_with(labels, covered, max(len(pairs), 3)).coverage_table(labels)


def tail(hits, n):
    return sum(comb(n, k) * 9**k for k in range(hits + 1)) / 10**n


def test_each_class_has_its_figures_and_those_that_are_short_come_first():
    short, single, fine = table_of((0, 1), (90, 100), (50, 100))
    assert (short.name, short.n, short.coverage, short.mean_size, short.is_short) == (2, 100, 0.5, 1.5, True)
    assert (short.coverage_low, short.coverage_high) == pytest.approx((0.4038, 0.5962), abs=1e-4)
    assert (single.name, single.coverage, single.is_short) == (0, 0, False)
    assert [short.p_value, single.p_value, fine.p_value] == pytest.approx(
        [tail(50, 100), 0.1, tail(90, 100)], abs=0, rel=1e-9
    )


@pytest.mark.parametrize(("classes", "most_hits"), [(2, 14), (6, 13), (30, 12)])
def test_the_boundary_is_the_binomial_tail_and_moves_with_the_number_of_classes(classes, most_hits):
    assert tail(most_hits, 20) <= 0.05 / classes < tail(most_hits + 1, 20)
    rows = table_of((most_hits, 20), (most_hits + 1, 20), *[(20, 20)] * (classes - 2))
    assert [row.name for row in rows if row.is_short] == [0]


def test_false_alarms_are_rare_when_every_class_is_on_target():
    rng, labels, runs = np.random.default_rng(0), np.repeat(np.arange(20), 100), 300
    tables = [sets_with(labels, rng.random(2000) < 0.9, 20).coverage_table(labels) for _ in range(runs)]
    # 0.039 in theory. Without the correction it is 0.56.
    assert 0.01 < np.mean([table[0].is_short for table in tables]) <= 0.05
    assert np.mean([min(row.p_value for row in table) <= 0.05 for table in tables]) > 0.45


def test_groups_and_names_leave_out_known_rows_and_rows_of_no_class():
    rng = np.random.default_rng(0)
    names = np.array(["cat", "dog", "fox"])
    labels = rng.integers(3, size=300)
    logits = 2 * np.eye(3)[labels] + rng.normal(size=(300, 3))
    calibration = eacp.calibrate(logits[:100], names[labels[:100]], classes=list(names), none_labels="other")
    truth = np.where(np.arange(200) >= 190, "other", names[labels[100:]])
    sets = calibration.predict(logits[100:], rule="certified", known=dict(enumerate(truth[:40])))
    groups = np.array(["north", "south"] * 95 + ["nowhere"] * 10)
    covered = np.array([truth[row] in sets.names(row) for row in range(200)])
    for column, table in ((truth, sets.coverage_table(truth)), (groups, sets.coverage_table(truth, groups))):
        assert {row.name for row in table} == set(column[40:190])
        for row in table:
            rows = 40 + np.flatnonzero(column[40:190] == row.name)
            assert (row.n, row.coverage, row.mean_size) == (len(rows), covered[rows].mean(), sets.sizes[rows].mean())
    with pytest.raises(eacp.InputError, match="one group for each of the 200 rows"):
        sets.coverage_table(truth, groups[1:])


def test_classes_too_rare_ever_to_be_short_do_not_hide_one_that_is():
    assert 0.05 / 32 < tail(14, 20) <= 0.05 / 2
    assert [row.name for row in table_of((14, 20), (20, 20), *[(0, 1)] * 30) if row.is_short] == [0]
