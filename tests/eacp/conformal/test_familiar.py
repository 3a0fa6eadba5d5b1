"""The sign that outputs lie where calibration's did not."""

import json

import numpy as np
import pytest
from scipy.special import softmax
from scipy.stats import betabinom

import eacp
from eacp.conformal.outputs import as_outputs
from eacp.conformal.predicting import measure_shift


def draw(rng, n_rows, n_classes, margin=4):
    labels = rng.integers(n_classes, size=n_rows)
    logits = rng.normal(size=(n_rows, n_classes))
    logits[np.arange(n_rows), labels] += margin
    return logits, labels


def network(rng, n_rows, n_classes):
    logits, labels = draw(rng, n_rows, n_classes)
    return softmax(logits, axis=1), labels


def forest(rng, n_rows, n_classes):
    probabilities, labels = network(rng, n_rows, n_classes)
    return rng.multinomial(5, probabilities) / 5, labels


def constant(rng, n_rows, n_classes):
    return np.full((n_rows, n_classes), 1 / n_classes), rng.integers(n_classes, size=n_rows)


@pytest.mark.parametrize("model", [network, forest, constant])
@pytest.mark.parametrize(("n_rows", "n_classes"), [(20, 2), (60, 30), (500, 6)])
def test_it_is_quiet_without_shift_even_if_the_calibration_is_sorted(model, n_rows, n_classes):
    rng, signs = np.random.default_rng(0), []
    for _ in range(50):
        probabilities, labels = model(rng, n_rows, n_classes)
        order = labels.argsort()
        calibration = eacp.calibrate(probabilities[order], labels[order], probabilities=True, allow_chance=True)
        signs += [calibration.is_unfamiliar(model(rng, 256, n_classes)[0]) for _ in range(2)]
    assert signs.count(False) >= 99


@pytest.mark.parametrize(("n_calibration", "n_new"), [(18, 256), (60, 20), (200, 50), (384, 30), (384, 2000)])
def test_it_fires_from_the_count_that_luck_gives_once_in_1000_and_a_quarter_of_the_rows(n_calibration, n_new):
    usual, strange, held_out = [0.9, 0.1], [0.2, 0.8], n_calibration // 2
    calibration = eacp.calibrate([usual] * n_calibration, [0] * n_calibration, probabilities=True, allow_chance=True)
    rank = (held_out + 1) // 10
    least = max(int(betabinom.isf(0.001, n_new, rank, held_out + 1 - rank)) + 1, -(-n_new // 4))
    signs = [calibration.is_unfamiliar([strange] * count + [usual] * (n_new - count)) for count in (least - 1, least)]
    assert signs == [False, True]


@pytest.mark.parametrize("n_classes", [2, 12, 13, 1000])
def test_it_sees_a_model_that_grew_surer_also_from_a_small_file(n_classes, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "calibration.json"
    calibration = eacp.calibrate(*draw(rng, 1000, n_classes))
    calibration.save(path)
    clean = draw(rng, 256, n_classes)[0]
    for each in (calibration, eacp.load_calibration(path)):
        assert each.is_unfamiliar(clean + 7) is False
        assert each.is_unfamiliar(softmax(clean, axis=1), probabilities=True) is False
        assert each.is_unfamiliar(4 * clean) is True
    assert len(json.dumps(json.loads(path.read_text())["familiar"])) < 13_000


def test_it_cannot_tell_from_too_few_rows_or_a_file_without_landmarks(tmp_path):
    logits, labels = draw(np.random.default_rng(0), 500, 5)
    assert eacp.calibrate(logits[:17], labels[:17]).is_unfamiliar(9 * logits) is None
    calibration, path = eacp.calibrate(logits, labels), tmp_path / "calibration.json"
    assert calibration.is_unfamiliar(9 * logits[:2]) is None
    calibration.save(path)
    path.write_text(
        json.dumps({key: value for key, value in json.loads(path.read_text()).items() if key != "familiar"})
    )
    older = eacp.load_calibration(path)
    assert older.is_unfamiliar(9 * logits) is None
    assert "cannot tell" in str(measure_shift(older._stats, as_outputs(9 * logits, False)))


@pytest.mark.parametrize(
    ("key", "value"),
    [("steps", [0] * 5), ("landmarks", []), ("landmarks", [1] * 7), ("reach", -1), ("n_held_out", 10**9)],
)
def test_damaged_landmarks_are_refused(key, value, tmp_path):
    path = tmp_path / "calibration.json"
    eacp.calibrate(*draw(np.random.default_rng(0), 100, 5)).save(path)
    saved = json.loads(path.read_text())
    saved["familiar"][key] = value
    path.write_text(json.dumps(saved))
    with pytest.raises(eacp.InputError, match=f"'{key}' is impossible"):
        eacp.load_calibration(path)


def test_the_words_follow_both_signs():
    rng = np.random.default_rng(0)
    calibration = eacp.calibrate(*draw(rng, 1000, 10))

    def words(logits):
        return str(measure_shift(calibration._stats, as_outputs(logits, False)))

    clean = draw(rng, 500, 10)[0]
    assert "no sign of shift in the model's outputs" in words(clean)
    assert "only labels" in words(clean)
    assert "not to be trusted" in words(4 * clean)
    assert "no sign" not in words(4 * clean)
    assert words(draw(rng, 500, 10, margin=1)[0]).startswith("Shift: strong")


def test_it_sees_the_drift_of_real_sensors_that_the_estimate_misses(shared_data):
    before, later = (np.load(shared_data / f"gas/overconfident/{name}.npz") for name in ("calibration", "batch4"))
    calibration = eacp.calibrate(before["logits"], before["labels"])
    sets = calibration.predict(later["logits"], rule="splitcp")
    assert sets.coverage(later["labels"]) < 0.5 < 0.85 < sets.estimated_coverage
    assert calibration.is_unfamiliar(later["logits"]) is True
