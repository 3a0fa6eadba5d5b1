import numpy as np
import pytest
from scipy.stats import beta

from eacp import EacpWarning
from eacp.experiment.measures.cells import evaluate_pass
from eacp.experiment.measures.studies import Request
from eacp.predict.calibration_refs import CalibrationPasses


def test_error_bars_are_the_spread_that_theory_gives(simulate, saved):
    """Over calibration sets of n = 499, coverage at α = 0.1 follows Beta(450, 50)."""
    test, request = saved("test", *simulate(4000, 3, seed=99)), Request(["splitcp", "oracle"], [0.1], repeats=30)
    spreads = []
    for seed in range(8):
        calibrations = CalibrationPasses(saved(f"clean{seed}", *simulate(499, 3, seed)))
        splitcp, oracle = evaluate_pass(test, calibrations, request).results
        spreads.append(splitcp.metrics["coverage_sd"])
        assert "coverage_sd" not in oracle.metrics
    assert np.sqrt(np.mean(np.square(spreads))) == pytest.approx(beta(450, 50).std(), rel=0.2)


def test_too_little_calibration_data_gives_no_error_bars(simulate, saved):
    few = saved("few", *simulate(12, 9, seed=0))
    with pytest.warns(EacpWarning, match="no error bars"):
        (result,) = evaluate_pass(few, CalibrationPasses(few), Request(["splitcp"], [0.1], repeats=5)).results
    assert "coverage_sd" not in result.metrics


def test_wcp_takes_saved_features_and_says_when_there_are_none(simulate, saved):
    features = np.random.default_rng(0).normal(size=(2, 400, 3))
    calibrations = CalibrationPasses(saved("clean", *simulate(400, 3, seed=1), features=features[0]))

    def effective_size(name, **more):
        test = saved(name, *simulate(400, 3, seed=2), **more)
        return evaluate_pass(test, calibrations, Request(["wcp"], [0.1])).results[0].metrics["effective_sample_size"]

    # A shift of the mean by μ leaves n · exp(−‖μ‖²), which is 189 here.
    assert (
        130 < effective_size("moved", features=features[1] + 0.5) < 280 < effective_size("same", features=features[1])
    )
    with pytest.warns(EacpWarning, match="uses the logits"):
        assert effective_size("bare") > 280
