import re

import numpy as np
import pytest
from scipy.special import softmax

import eacp
from eacp.conformal.tripwire import suspect_labels

TRUE = np.random.default_rng(0).integers(99, size=500)
FOLDERS_AS_TEXT = sorted(map(str, range(100)))
NUMBERED_AS_TEXT = np.array([FOLDERS_AS_TEXT.index(str(label)) for label in TRUE])


@pytest.mark.parametrize(
    ("predicted", "labels", "cause"),
    [
        (TRUE, TRUE + 1, "count from 1"),
        (TRUE + 1, TRUE, "extra first class"),
        (TRUE, (TRUE + 50) % 100, "class order.*counted from 1.*preprocessing"),
    ],
)
def test_the_likely_cause_is_named(predicted, labels, cause):
    assert re.search(cause, suspect_labels(predicted, labels, 100))


def test_folders_sorted_as_text_are_recognised():
    assert "labels seem to number folders" in suspect_labels(TRUE, NUMBERED_AS_TEXT, 100)
    assert "model seems to number folders" in suspect_labels(NUMBERED_AS_TEXT, TRUE, 100)


@pytest.mark.parametrize(("n_classes", "n", "accuracy"), [(1000, 500, 0.08), (10, 200, 0.3), (2, 1000, 0.6), (2, 4, 1)])
def test_a_weak_model_passes(n_classes, n, accuracy):
    labels = np.arange(n) % n_classes
    assert (
        suspect_labels(
            np.where(np.arange(n) < accuracy * n, labels, (labels + n_classes // 2) % n_classes), labels, n_classes
        )
        is None
    )


@pytest.mark.parametrize("n_classes", [2, 10, 1000])
def test_guessing_is_nearly_always_caught(n_classes):
    trials = np.random.default_rng(1).integers(n_classes, size=(200, 2, 200))
    assert sum(suspect_labels(*trial, n_classes) is not None for trial in trials) >= 196


def outputs_and_labels(n_classes=100):
    rng = np.random.default_rng(0)
    labels = rng.integers(n_classes, size=400)
    return rng.normal(size=(400, n_classes)) + 5 * np.eye(n_classes)[labels], labels


@pytest.mark.filterwarnings("error::eacp.EacpWarning")
@pytest.mark.parametrize(
    ("renumber", "cause"),
    [
        (lambda labels: np.argsort(sorted(range(100), key=str))[labels], "sorted as text"),
        (lambda labels: np.minimum(labels + 1, 99), "count from 1"),
        (lambda labels: 99 - labels, "another class order"),
    ],
)
def test_calibrating_in_python_refuses_a_usual_mistake_and_warns_of_chance(renumber, cause):
    logits, labels = outputs_and_labels()
    with pytest.raises(eacp.EacpWarning if "order" in cause else eacp.InputError, match=f"{cause}.*allow_chance=True"):
        eacp.calibrate(logits, renumber(labels))
    eacp.calibrate(logits, renumber(labels), allow_chance=True)
    eacp.calibrate(logits, labels)


def test_test_labels_draw_a_warning_where_a_usual_mistake_explains_them():
    logits, labels = outputs_and_labels()
    sets = eacp.calibrate(logits, labels).predict(logits, "splitcp")
    with pytest.warns(eacp.EacpWarning, match="count from 1"):
        sets.coverage(np.minimum(labels + 1, 99))
    assert sets.coverage(99 - labels) < 0.05  # as a harsh shift could make it


def noisy(n, n_classes=3, lift=1.3, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.integers(n_classes, size=n)
    return rng.normal(size=(n, n_classes)) + lift * np.eye(n_classes)[labels], labels


@pytest.mark.parametrize("n_classes", [2, 3, 50])
@pytest.mark.parametrize("temperature", [0.2, 1, 20])
def test_the_models_own_predictions_do_not_calibrate(n_classes, temperature):
    logits = noisy(400, n_classes)[0] / temperature
    with pytest.raises(eacp.InputError, match="its own predictions"):
        eacp.calibrate(logits, logits.argmax(axis=1))


def test_predictions_are_caught_though_another_tool_broke_the_ties():
    votes = np.random.default_rng(0).multinomial(30, softmax(noisy(400)[0], axis=1)) / 30
    with pytest.raises(eacp.InputError, match="its own predictions"):
        eacp.calibrate(votes, 2 - votes[:, ::-1].argmax(axis=1))


@pytest.mark.parametrize("temperature", [1, 100])
def test_a_model_that_is_always_right_calibrates_however_modest_it_is(temperature):
    logits, labels = noisy(2000, lift=9)
    assert (logits.argmax(axis=1) == labels).all()
    assert eacp.calibrate(logits / temperature, labels).n == 2000


def test_the_models_own_predictions_neither_certify_nor_audit():
    calibration, (logits, _) = eacp.calibrate(*noisy(400)), noisy(400, seed=1)
    sets = calibration.predict(logits)
    known = {row: logits[row].argmax() for row in sets.sample(50)}
    for use in (calibration.predict, calibration.certify, calibration.triage, lambda _, known: sets.audit(known)):
        with pytest.raises(eacp.InputError, match="its own predictions"):
            use(logits, known=known)


def test_true_labels_of_easier_rows_certify_though_the_model_gets_them_all():
    logits, labels = noisy(400, lift=9, seed=1)
    assert eacp.calibrate(*noisy(400)).predict(logits, known=dict(enumerate(labels[:50]))).guarantee
