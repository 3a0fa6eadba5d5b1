"""Named classes in Python."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import softmax

import eacp
from named import ANIMALS, NAMINGS, draw, split_sets

pd, pl, pa = map(pytest.importorskip, ("pandas", "polars", "pyarrow"))
pytestmark = pytest.mark.filterwarnings("error::eacp.EacpWarning", "ignore:.* of the sets are empty")
(LOGITS, LABELS), (NEW, NEW_LABELS) = draw(0), draw(1)
WANTED = split_sets(LOGITS, LABELS, NEW)
FRAME, NEW_FRAME = (pd.DataFrame(values, columns=ANIMALS) for values in (LOGITS, NEW))
NAMED = np.array(ANIMALS)[LABELS]


def names_of(sets):
    return [set(sets.names(row)) for row in range(len(sets))]


@pytest.mark.parametrize("names", NAMINGS)
@pytest.mark.parametrize("how", ["frame", "classes", "saved"])
def test_labels_may_be_the_names_of_the_columns(names, how, tmp_path):
    labels, new_labels = (pd.Series([names[label] for label in each]) for each in (LABELS, NEW_LABELS))
    if how == "classes":
        calibration = eacp.calibrate(LOGITS, labels, classes=np.array(names))
    else:
        calibration = eacp.calibrate(pd.DataFrame(LOGITS, columns=names), labels)
    if how == "saved":
        calibration.save(tmp_path / "saved.json")
        calibration = eacp.load_calibration(tmp_path / "saved.json")
    assert calibration.classes == names

    covered = WANTED[np.arange(len(NEW)), NEW_LABELS]
    for new in (NEW, pd.DataFrame(NEW, columns=names).iloc[:, [2, 3, 1, 0]]):
        sets = calibration.predict(new, "splitcp")
        assert np.array_equal(sets.mask, WANTED)
        assert names_of(sets) == [{names[index] for index in np.flatnonzero(row)} for row in WANTED]
        assert sets.coverage(new_labels) == covered.mean()
    assert sets.coverage_by_class(new_labels) == {name: covered[i == NEW_LABELS].mean() for i, name in enumerate(names)}
    oracle = calibration.predict(NEW, "oracle", labels=new_labels)
    assert np.array_equal(oracle.mask, split_sets(NEW, NEW_LABELS, NEW))


@given(
    seed=st.integers(0, 999),
    names=st.sampled_from(NAMINGS),
    orders=st.tuples(st.permutations(range(4)), st.permutations(range(4))),
    rule=st.sampled_from(["splitcp", "naive", "aps", "raps", "ecp1", "ecp2", "qtc", "mass", "auto"]),
)
def test_no_order_of_columns_or_rows_and_no_renaming_changes_the_sets(seed, names, orders, rule):
    (logits, labels), (new, _) = draw(seed), draw(seed + 1, lift=1)
    plain = eacp.calibrate(logits, labels).predict(new, rule, randomise=False)

    rows, new_rows = (np.random.default_rng(seed).permutation(len(each)) for each in (logits, new))
    frame = pd.DataFrame(logits, columns=names).iloc[rows, list(orders[0])]
    calibration = eacp.calibrate(frame, [names[label] for label in labels[rows]])
    sets = calibration.predict(pd.DataFrame(new, columns=names).iloc[new_rows, list(orders[1])], rule, randomise=False)
    assert names_of(sets) == [{names[index] for index in plain[row]} for row in new_rows]


def test_the_order_of_rows_does_not_matter_where_auto_samples_them(monkeypatch):
    monkeypatch.setattr("eacp.conformal.shift.balance.BALANCING_ENTRIES", 400)
    new, rows = draw(2, n=900, lift=0.5)[0] + [1, 0, 0, 0], np.random.default_rng(0).permutation(900)
    calibration = eacp.calibrate(LOGITS, LABELS)
    assert np.array_equal(calibration.predict(new, "auto").mask[rows], calibration.predict(new[rows], "auto").mask)


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        lambda frame: frame.to_records(index=False),
        lambda frame: frame.astype("Float64"),
        lambda frame: frame.rename(columns=str.upper),
        lambda frame: frame.add_prefix("logit_"),
        lambda frame: frame.add_prefix("P (class=").add_suffix(")"),
    ],
)
def test_other_tables_and_spellings(convert):
    shuffled = NEW_FRAME[ANIMALS[::-1]]
    for frame, new in ((FRAME, convert(shuffled)), (convert(FRAME), shuffled)):
        assert np.array_equal(eacp.calibrate(frame, pd.Categorical(NAMED)).predict(new, "splitcp").mask, WANTED)


def test_one_row_and_a_plain_array_with_names():
    calibration = eacp.calibrate(FRAME, NAMED)
    assert np.array_equal(calibration.predict(NEW_FRAME.iloc[0, ::-1], "splitcp").mask, WANTED[:1])
    assert np.array_equal(calibration.predict(NEW[:, ::-1], "splitcp", classes=ANIMALS[::-1]).mask, WANTED)


@pytest.mark.parametrize("columns", [ANIMALS, range(4), [1, 2, 3, 4], ["p1", "p2", "p3", "p4"], ["a", "a", "b", "c"]])
def test_indices_still_label_a_data_frame(columns):
    calibration = eacp.calibrate(pd.DataFrame(LOGITS, columns=columns), LABELS)
    sets = calibration.predict(pd.DataFrame(NEW, columns=columns), "splitcp")
    assert np.array_equal(sets.mask, WANTED)
    assert list(sets.coverage_by_class(NEW_LABELS)) == [0, 1, 2, 3]


def test_numbers_are_names_even_where_the_last_class_has_no_row():
    kept = LABELS < 3
    frame = pd.DataFrame(softmax(LOGITS, axis=1), columns=[1, 2, 3, 4])[kept]
    sets = eacp.calibrate(frame, LABELS[kept] + 1, probabilities=True).predict(softmax(NEW, axis=1), "splitcp")
    assert np.array_equal(sets.mask, split_sets(LOGITS[kept], LABELS[kept], NEW))


def test_true_and_false_are_names_or_indices():
    logits, labels = draw(0, n_classes=2)
    wanted = split_sets(logits, labels, logits)
    assert np.array_equal(eacp.calibrate(logits, labels == 1).predict(logits, "splitcp").mask, wanted)
    calibration = eacp.calibrate(logits, labels == 0, classes=[True, False])
    assert np.array_equal(calibration.predict(logits, "splitcp").mask, wanted)


@pytest.mark.parametrize("scale", [0.003, 1, 500, -2])
@pytest.mark.parametrize("logarithms", [False, True])
def test_numbers_beside_a_distribution_are_no_class(scale, logarithms):
    def table(frame):
        values = pd.DataFrame(softmax(frame, axis=1), columns=ANIMALS)
        values = np.log(values) if logarithms else values
        values.insert(1, "sharpness", scale * np.random.default_rng(0).uniform(size=len(frame)))
        return values.assign(weight=1.0, note="fine")

    calibration = eacp.calibrate(table(FRAME), NAMED, probabilities=not logarithms)
    assert calibration.classes == ANIMALS
    assert np.array_equal(calibration.predict(table(NEW_FRAME), "splitcp").mask, WANTED)


@pytest.mark.parametrize("labels", [NAMED, LABELS])
@pytest.mark.parametrize("scale", [1, 500])
def test_numbers_beside_logits_are_refused_until_the_classes_are_listed(labels, scale):
    frame = FRAME.assign(sharpness=scale * np.random.default_rng(0).uniform(size=len(FRAME)))
    with pytest.raises(eacp.InputError, match=r"'sharpness' look unlike logits.*classes="):
        eacp.calibrate(frame, labels)
    assert np.array_equal(eacp.calibrate(frame, labels, classes=ANIMALS).predict(NEW, "splitcp").mask, WANTED)


def test_a_column_of_logits_that_no_label_names_must_be_listed_as_a_class():
    kept = NAMED != "dog"
    with pytest.raises(eacp.InputError, match=r"no row has the label 'dog'.*classes="):
        eacp.calibrate(FRAME[kept], NAMED[kept])
    assert eacp.calibrate(FRAME[kept], NAMED[kept], classes=ANIMALS).classes == ANIMALS


@pytest.mark.parametrize(
    ("new", "message"),
    [
        (NEW_FRAME.rename(columns={"fox": "wolf"}), "has no 'wolf', and 'fox' cannot be found"),
        (NEW_FRAME.set_axis(list("abcd"), axis=1), "has no 'a', 'b', 'c'"),
        (NEW_FRAME.drop(columns="dog"), "'dog' cannot be found"),
        (NEW_FRAME.assign(wolf=NEW[:, 0]), "has no 'wolf'"),
        (NEW_FRAME.set_axis(["cat", "cat", "fox", "owl"], axis=1), "'dog' cannot be found"),
        (NEW_FRAME.assign(dog="high"), "row 0 of the column 'dog' holds 'high'"),
    ],
)
def test_other_classes_are_refused(new, message):
    with pytest.raises(eacp.InputError, match=message):
        eacp.calibrate(FRAME, NAMED).predict(new)


def test_columns_numbered_from_0_go_by_their_numbers_and_no_others_fit_a_plain_array():
    calibration, turned = eacp.calibrate(LOGITS, LABELS), pd.DataFrame(NEW)[[1, 0, 2, 3]]
    assert (calibration.predict(turned, "splitcp").mask == calibration.predict(NEW, "splitcp").mask).all()
    with pytest.raises(eacp.InputError, match="numbered out of order"):
        calibration.predict(turned.rename(columns={0: 7}))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"labels": [*NAMED[:-1], "dgo"]}, "'dgo' in row 199 is none of the classes .*Did you mean 'dog'"),
        ({"labels": [*NAMED[:-1], None]}, "'None' in row 199"),
        ({"classes": [1, 2, 3, 4], "labels": LABELS}, r"Label 0 in row \d+ is none of the classes \(1, 2, 3, 4\)"),
        ({"classes": None}, "the classes have none.*classes="),
        ({"classes": ANIMALS[:3]}, "3 names, but the outputs have 4 columns"),
        ({"classes": ["cat", "cat", "fox", "owl"]}, "'cat' more than once"),
        ({"classes": set(ANIMALS)}, "Pass a list"),
    ],
)
def test_bad_names_are_refused(arguments, message):
    with pytest.raises(eacp.InputError, match=message):
        eacp.calibrate(**{"logits": LOGITS, "labels": NAMED, "classes": ANIMALS} | arguments)
