import numpy as np
import pytest
from scipy.stats import binomtest

import eacp
from eacp.conformal.outputs import as_outputs
from eacp.conformal.sets.metrics import wilson_interval
from eacp.conformal.shift.estimate import fit_temperature


def test_figures_of_a_small_example():
    calibration = eacp.calibrate([[0.4, 0.3, 0.3]] * 9, [0] * 9, probabilities=True)
    rows = [[0.9, 0.1, 0], [0.9, 0, 0.1], [0.5, 0.45, 0.05], [0.35, 0.33, 0.32], [0.1, 0.2, 0.7]]
    labels = [0, 2, 1, 0, 2]
    sets = calibration.predict(rows, "splitcp")
    assert list(sets) == [[0], [0], [0, 1], [], [2]]
    assert (sets.mean_size, sets.median_size, sets.empty_share) == (1, 1, 0.2)
    assert (sets.coverage(labels), sets.accuracy(labels)) == (0.6, 0.6)
    assert sets.coverage_by_class(labels) == {0: 0.5, 1: 1, 2: 0.5}
    assert sets.coverage_by_size(labels) == {"0": 0, "1": pytest.approx(2 / 3), "2-3": 1}
    assert sets.ece(labels) == pytest.approx((2 * 0.4 + 0.5 + 0.65 + 0.3) / 5)
    assert sets.coverage_interval(labels) == pytest.approx((0.2307, 0.8824), abs=1e-4)
    with pytest.raises(eacp.InputError, match="2 labels for 5 rows"):
        sets.coverage([0, 1])


@pytest.mark.parametrize(("successes", "n"), [(0, 10), (10, 10), (1, 1), (931, 1024)])
def test_the_interval_is_wilsons(successes, n):
    wanted = binomtest(successes, n).proportion_ci(method="wilson")
    assert wilson_interval(successes, n) == pytest.approx((wanted.low, wanted.high))


def overconfident(rng, n, spread):
    """Logits that are 2.5 times those from which the labels were drawn."""
    logits = spread * rng.standard_normal((n, 20))
    return 2.5 * logits, (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)


def test_the_fitted_temperature_undoes_overconfidence():
    logits, labels = overconfident(np.random.default_rng(0), 20_000, spread=3)
    assert fit_temperature(as_outputs(logits, False), labels) == pytest.approx(2.5, rel=0.05)


def test_estimated_coverage_follows_a_shift_that_the_model_notices():
    rng = np.random.default_rng(1)
    calibration = eacp.calibrate(*overconfident(rng, 4000, spread=4))
    logits, labels = overconfident(rng, 4000, spread=1.5)
    sets = calibration.predict(logits, "splitcp")
    assert sets.coverage(labels) < 0.85
    assert sets.estimated_coverage == pytest.approx(sets.coverage(labels), abs=0.03)
