"""Thresholds by class and by group, no empty sets, and triage: Predictor answers as Calibration does."""

import warnings

import numpy as np
import pytest
import torch
from deciding import GROUPS, KNOWN, LABELS, NEW, NEW_GROUPS, OLD, calibration
from scipy.special import softmax
from texts import make_texts, own_logits, tiny_bert, tiny_tokenizer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import eacp


class Given:
    def predict_proba(self, rows):
        return rows


def module():
    """Gives the logarithms that it is given, until its norm adapts."""
    return nn.Sequential(nn.BatchNorm1d(3, eps=1e-12)).eval()


def shuffling(rows, *labels):
    return DataLoader(TensorDataset(torch.tensor(np.log(rows)).float(), *map(torch.tensor, labels)), 32, shuffle=True)


def predictor_for(kind, method, groups=None, **settings):
    """And the new rows as it takes them."""
    if kind == "estimator":
        return eacp.Predictor(Given(), method, **settings).calibrate(OLD, LABELS, groups=groups), NEW
    predictor = eacp.Predictor(module(), method, probabilities=False, **settings)
    return predictor.calibrate(shuffling(OLD, LABELS), groups=groups), shuffling(NEW)


def assert_same(ours, theirs):
    assert 0 < theirs.accepted_share < 1
    assert np.array_equal(ours.accepted, theirs.accepted)
    assert np.array_equal(ours.prediction, theirs.prediction)
    assert (ours.basis, ours.is_guarantee) == (theirs.basis, theirs.is_guarantee)


each_kind = pytest.mark.parametrize("kind", ["estimator", "module"])


@each_kind
@pytest.mark.parametrize(
    ("rule", "option", "known"),
    [
        ("splitcp", "by_class", None),
        ("auto", "by_class", None),
        ("certified", "by_class", KNOWN),
        ("splitcp", "non_empty", None),
    ],
)
def test_an_option_holds_for_every_call_or_for_one(kind, rule, option, known):
    plain, chosen = (calibration().predict(NEW, rule, known=known, **{option: on}).mask for on in (False, True))
    assert not np.array_equal(plain, chosen)
    predictor, new = predictor_for(kind, rule, **{option: True})
    assert np.array_equal(predictor.predict(new, known=known, **{option: False}).mask, plain)
    assert np.array_equal(predictor.predict(new, known=known).mask, chosen)
    assert np.array_equal(predictor_for(kind, rule)[0].predict(new, known=known, **{option: True}).mask, chosen)


@each_kind
@pytest.mark.parametrize("window", [0, 256])
def test_each_group_has_the_threshold_of_its_own_rows(kind, window):
    scores = {group: np.sort(OLD[np.arange(600), LABELS][group == GROUPS]) for group in set(GROUPS)}
    thresholds = np.array([scores[group][(len(scores[group]) + 1) // 10 - 1] for group in NEW_GROUPS])
    predictor, new = predictor_for(kind, "splitcp", GROUPS, window=window)
    sets = predictor.predict(new, groups=NEW_GROUPS)
    assert np.array_equal(sets.mask, thresholds[:, None] <= NEW)
    assert sets.own_guarantee == ["north", "south"]
    rows = NEW if kind == "estimator" else np.log(NEW)
    singly = [predictor.predict(rows[[row]], groups=NEW_GROUPS[[row]]).mask[0] for row in range(40)]
    assert np.array_equal(singly, sets.mask[:40])


@each_kind
def test_certified_groups_serve_later_rows(kind):
    predictor, new = predictor_for(kind, "certified")
    expected = calibration().predict(NEW, "certified", known=KNOWN, groups=NEW_GROUPS)
    assert np.array_equal(predictor.predict(new, known=KNOWN, groups=NEW_GROUPS).mask, expected.mask)
    later, certified = NEW[::-1].copy(), calibration().certify(NEW, KNOWN, groups=NEW_GROUPS)
    inputs = later if kind == "estimator" else shuffling(later)
    predictor.certify(new, KNOWN, groups=NEW_GROUPS)
    expected = certified.predict(later, "certified", groups=NEW_GROUPS[::-1])
    assert np.array_equal(predictor.predict(inputs, groups=NEW_GROUPS[::-1]).mask, expected.mask)
    assert_same(predictor.triage(inputs), certified.triage(later))


@each_kind
@pytest.mark.parametrize("known", [None, KNOWN])
@pytest.mark.parametrize(("method", "window"), [("auto", 256), ("auto", 0), ("certified", 256)])
def test_triage_is_the_calibrations(kind, known, method, window):
    predictor, new = predictor_for(kind, method, window=window)
    ours, theirs = predictor.triage(new, 0.08, 0.8, known=known), calibration().triage(NEW, 0.08, 0.8, known=known)
    assert_same(ours, theirs)
    assert np.array_equal(ours.sets.mask, theirs.sets.mask)


def test_with_an_adapter_only_labels_let_the_adapted_model_decide():
    predictor, new = predictor_for("module", "bn+splitcp", batch_size=400)
    assert_same(predictor.triage(new, 0.08), calibration().triage(NEW, 0.08))
    logs = np.log(NEW)
    adapted = torch.tensor((logs - logs.mean(axis=0)) / logs.std(axis=0)).softmax(1).numpy()
    assert_same(predictor.triage(logs, 0.08, known=KNOWN), calibration().triage(adapted, 0.08, known=KNOWN))


def test_groups_follow_their_rows_through_an_adapters_shuffle():
    predictor, _ = predictor_for("module", "bn+splitcp", GROUPS, batch_size=400)
    logs = np.log(NEW)
    adapted = torch.tensor((logs - logs.mean(axis=0)) / logs.std(axis=0)).softmax(1).numpy()
    expected = calibration().predict(adapted, "splitcp", groups=NEW_GROUPS)
    assert np.array_equal(predictor.predict(logs, groups=NEW_GROUPS).mask, expected.mask)


def test_single_rows_are_decided_by_one_cut():
    predictor, _ = predictor_for("estimator", "splitcp")
    ours = [predictor.triage(NEW[[row]]).accepted[0] for row in range(60)]
    assert ours == [calibration().triage(NEW[row]).accepted[0] for row in range(60)]
    assert 0 < sum(ours) < 60


@pytest.mark.parametrize("window", [0, 256])
def test_a_stream_hears_of_a_pooled_class_once(window):
    rows = np.r_[np.flatnonzero(LABELS < 2), np.flatnonzero(LABELS == 2)[:3]]
    predictor = eacp.Predictor(Given(), "splitcp", by_class=True, window=window).calibrate(OLD[rows], LABELS[rows])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.filterwarnings("ignore", "Shift")
        for row in range(30):
            predictor.predict(NEW[[row]])
        assert ["too few labels" in str(each.message) for each in caught] == [True]
        predictor.predict(NEW)
        assert len(caught) == 2


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: eacp.Predictor(Given(), "ecp2", by_class=True), "no threshold for each class"),
        (lambda: eacp.Predictor(Given(), "auto").calibrate(None, LABELS, groups=GROUPS), "no threshold for each group"),
        (lambda: predictor_for("estimator", "aps")[0].predict(None, by_class=True), "no threshold for each class"),
        (lambda: predictor_for("estimator", "splitcp")[0].predict(NEW, groups=NEW_GROUPS), "know its rows' groups"),
        (lambda: predictor_for("estimator", "splitcp", GROUPS[1:]), "each of the 600 rows"),
        (lambda: predictor_for("estimator", "splitcp")[0].triage(None, max_error=10), "max_error is 10"),
    ],
)
def test_what_cannot_work_is_refused(call, words):
    with pytest.raises(eacp.InputError, match=words):
        call()


def test_a_saved_predictor_keeps_its_options_and_groups(tmp_path):
    predictor, new = predictor_for("module", "splitcp", GROUPS, by_class=True, non_empty=True)
    predictor.save(tmp_path / "saved", module)
    loaded = eacp.load_predictor(tmp_path / "saved")
    expected = calibration().predict(NEW, "splitcp", by_class=True, non_empty=True)
    assert np.array_equal(loaded.predict(new).mask, expected.mask)
    expected = calibration().predict(NEW, "splitcp", groups=NEW_GROUPS, non_empty=True)
    assert np.array_equal(loaded.predict(new, by_class=False, groups=NEW_GROUPS).mask, expected.mask)
    assert_same(loaded.triage(new, 0.08), calibration().triage(NEW, 0.08))


def test_a_text_pipeline_has_groups_and_triage():
    from transformers import pipeline

    held, new, groups = make_texts(99), make_texts(99, seed=1), GROUPS[:99]
    logits = own_logits(held)
    sure = softmax(logits, axis=1).max(axis=1)
    labels = np.where(sure > np.quantile(sure, 0.4), logits.argmax(1), logits.argmin(1))
    model = pipeline("text-classification", tiny_bert(), tokenizer=tiny_tokenizer(), device="cpu")
    predictor = eacp.Predictor(model, "splitcp").calibrate(held, labels, groups=groups)
    theirs = eacp.calibrate(logits, labels, groups=groups, classes=predictor.calibration.classes)
    ours = predictor.triage(new, 0.3, groups=groups)
    assert_same(ours, theirs.triage(own_logits(new), 0.3))
    assert np.array_equal(ours.sets.mask, theirs.predict(own_logits(new), "splitcp", groups=groups).mask)
