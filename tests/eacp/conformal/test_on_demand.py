"""Float32 and work that is put off may change the time that sets take, and nothing else."""

import gc
import pickle

import numpy as np
import pytest
from scipy.special import entr, softmax

import eacp
from eacp.conformal.arrays import Allowance
from eacp.conformal.blocks import ROUGH_ERROR, TIE_TOLERANCE, Block, RowSummary


def draw(seed, n=400, n_classes=60, spread=3):
    rng = np.random.default_rng(seed)
    logits = (rng.normal(size=(n, n_classes)) * spread).astype(np.float32)
    return logits, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)


def jitter(row, count, seed):
    """Copies whose probabilities differ by about float32's rounding."""
    steps = np.random.default_rng(seed).integers(-2, 3, size=(count, len(row)))
    return (row + steps * np.spacing(row)).astype(np.float32)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("as_probabilities", [False, True])
def test_rows_within_rounding_of_the_threshold_get_the_sets_of_float64(seed, as_probabilities):
    row = draw(seed, n=1, n_classes=200)[0][0]
    row = softmax(row) if as_probabilities else row
    given, test, labels = jitter(row, 499, seed), jitter(row, 2000, seed + 100), np.full(499, np.argsort(row)[-5])

    # To the edge of what counts as a tie.
    test[:, labels[0]] -= np.float32(TIE_TOLERANCE) * (test[:, labels[0]] if as_probabilities else 1)

    def exact(values):
        return values.astype(np.float64) if as_probabilities else softmax(values.astype(np.float64), axis=1)

    calibration = eacp.calibrate(given, labels, 0.5, probabilities=as_probabilities, allow_chance=True)
    threshold = np.sort(exact(given)[:, labels[0]])[249]
    assert calibration.threshold == pytest.approx(threshold, rel=1e-14, abs=0)
    expected = exact(test) >= threshold * (1 - TIE_TOLERANCE)
    assert 0.2 < expected[:, labels[0]].mean() < 0.8
    assert np.array_equal(calibration.predict(test, "splitcp").mask, expected)


@pytest.mark.parametrize(("n_classes", "spread", "offset"), [(2, 5, 0), (1000, 0.1, 0), (1000, 30, 1e4), (2**20, 3, 0)])
def test_float32_errs_by_far_less_than_is_allowed_for(n_classes, spread, offset):
    logits, labels = draw(0, max(2, 2**17 // n_classes), n_classes, spread)
    logits += np.float32(offset)
    block = Block.of(slice(0, len(logits)), logits, False, np.zeros((len(logits), 1)))
    exact = np.log(softmax(logits.astype(np.float64), axis=1)[np.arange(len(labels)), labels])
    assert np.abs(block.rough_log_probability_of(labels) - exact).max() < ROUGH_ERROR / 10


def test_splitcp_works_out_no_entropy_until_it_is_asked_for(monkeypatch):
    (logits, labels), (test, _), counted = draw(0), draw(1), []
    summarise = RowSummary.of
    monkeypatch.setattr(RowSummary, "of", lambda block: counted.append(len(block.values)) or summarise(block))
    sets = eacp.calibrate(logits, labels).predict(test, "splitcp")
    assert sets.mask.any()
    assert not counted
    entropy = entr(softmax(test.astype(np.float64), axis=1)).sum(axis=1)
    assert sets.entropy_quantile == pytest.approx(np.quantile(entropy, 0.9))
    assert counted == [len(test)]


def figures(calibration, sets, decisions, test, labels, path):
    calibration.save(path)
    return [
        path.read_text(),
        *(calibration.predict(test, rule).mask.tolist() for rule in ("aps", "auto")),
        *(sets.entropy_quantile, sets.estimated_coverage, sets.p_values.tolist(), sets.accuracy(labels)),
        decisions.sets.mask.tolist(),
    ]


@pytest.mark.filterwarnings("ignore::eacp.EacpWarning")
@pytest.mark.parametrize("allowance", [0, 100_000, 2**29])
def test_a_caller_may_overwrite_the_outputs_afterwards(allowance, monkeypatch, tmp_path):
    (logits, labels), (test, test_labels) = draw(0), draw(1, spread=2)
    calibration = eacp.calibrate(logits, labels)
    made = (calibration, calibration.predict(test, "splitcp"), calibration.triage(test))
    expected = figures(*made, test, test_labels, tmp_path / "first.json")

    monkeypatch.setattr("eacp.conformal.outputs.COPIES", Allowance(allowance))
    buffer = logits.copy()
    calibration = eacp.calibrate(buffer, labels)
    buffer[:] = test
    made = (calibration, calibration.predict(buffer, "splitcp"), calibration.triage(buffer))
    buffer[:] = np.nan
    assert figures(*made, test, test_labels, tmp_path / "second.json") == expected


def test_sets_that_are_kept_hold_no_more_than_the_allowance(monkeypatch):
    logits, labels = draw(0)
    calibration = eacp.calibrate(logits, labels)
    monkeypatch.setattr("eacp.conformal.outputs.COPIES", copies := Allowance(3 * logits.nbytes))
    kept = [calibration.predict(logits, "splitcp") for _ in range(10)]
    assert [hasattr(sets._doubt, "outputs") for sets in kept] == [True] * 3 + [False] * 7
    assert len({sets.estimated_coverage for sets in kept}) == 1
    kept.clear()
    gc.collect()
    assert copies.free == 3 * logits.nbytes


def test_sets_travel_between_processes_with_their_figures_and_without_the_outputs():
    (logits, labels), (test, _) = draw(0), draw(1, n_classes=60)
    sets = eacp.calibrate(logits, labels).predict(test, "splitcp")
    assert len(packed := pickle.dumps(sets)) < test.nbytes / 2
    assert pickle.loads(packed).estimated_coverage == sets.estimated_coverage
