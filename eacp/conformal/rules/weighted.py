"""Weighted conformal prediction (Tibshirani et al., "Conformal Prediction Under Covariate Shift", 2019).

Each calibration row weighs its density ratio w, and the test row's own w stands at a probability of 0.
The threshold is the α-quantile of that distribution. Equal weights give split conformal prediction.
"""

import numpy as np

from eacp.conformal.arrays import Floats, Mask
from eacp.conformal.blocks import Threshold
from eacp.conformal.outputs import Features, Outputs, features_for
from eacp.conformal.quantile import ALPHA_SLACK, has_enough
from eacp.conformal.rules.base import Rule, RuleSettings
from eacp.conformal.stats import CalibrationStats

FOLDS = 5
# The strongest first. Each is tried for as long as the held-out loss falls.
PENALTIES = (100, 10, 1, 0.1, 0.01, 1e-3, 1e-4)
MOST_ITERATIONS = 100
# As in Tibshirani et al.: the classifier's probability stays within [0.01, 0.99].
LARGEST_RATIO = 99.0


def weigh(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> Threshold:
    labelled, test = (each.unscaled or each for each in (calibration.require_evidence("wcp").outputs, outputs))

    def estimate() -> tuple[Floats, Floats]:
        at_calibration, at_test = features_for("wcp", labelled, test)
        return density_ratios(at_calibration, at_test, settings.seed)

    weights, test_weights = test.memoised(("density ratios", labelled, settings.seed), estimate)
    thresholds = weighted_thresholds(calibration.scores.probability, weights, test_weights, calibration.alpha)
    return Threshold(
        thresholds if has_enough(calibration.n, calibration.alpha) else 0.0,
        {"effective_sample_size": float(weights.sum() ** 2 / (weights**2).sum())},
    )


def weighted_thresholds(probabilities: Floats, weights: Floats, test_weights: Floats, alpha: float) -> Floats:
    order = np.argsort(probabilities)
    weight_below = np.concatenate([[0], np.cumsum(weights[order])[:-1]])
    allowed = (alpha + ALPHA_SLACK) * (weights.sum() + test_weights) - test_weights
    candidates = np.concatenate([[0], probabilities[order]])
    thresholds: Floats = candidates[np.searchsorted(weight_below, allowed, side="right")]
    return thresholds


def density_ratios(calibration: Features, test: Features, seed: int) -> tuple[Floats, Floats]:
    """The ratio of test to calibration density at each calibration row, and at each test row.

    It is from a logistic regression that tells the two apart, and is cross-fitted: a classifier that scored its own
    training rows would find a shift where there is none.
    """
    features = np.concatenate([calibration, test])
    features -= features.mean(axis=0)
    spread = np.sqrt(np.einsum("ij,ij->j", features, features) / len(features))
    features /= np.where(spread > 0, spread, 1)
    is_test = np.arange(len(features)) >= len(calibration)
    rng = np.random.default_rng(seed)
    folds = np.concatenate([rng.permutation(len(side)) % FOLDS for side in (calibration, test)])
    held_out = folds[:, None] == np.arange(FOLDS)

    training, judging = _balanced(is_test, ~held_out), _balanced(is_test, np.ones((len(features), 1), bool))[:, 0]
    coefficients = np.zeros((features.shape[1] + 1, FOLDS))
    best, least_loss = np.zeros(len(features)), np.inf
    # With one row on a side, some fold has none to learn from.
    for penalty in PENALTIES if min(len(calibration), len(test)) > 1 else ():
        coefficients = _fit(features, is_test, training, penalty, coefficients)
        log_ratios = _log_odds(features, coefficients)[held_out]
        loss = judging @ np.logaddexp(0, np.where(is_test, -log_ratios, log_ratios))
        if loss > least_loss + 1e-3:
            break
        if loss < least_loss:
            best, least_loss = log_ratios, loss
    ratios = np.exp(np.clip(best, -np.log(LARGEST_RATIO), np.log(LARGEST_RATIO)))
    return ratios[~is_test], ratios[is_test]


def _balanced(is_test: Mask, used: Mask) -> Floats:
    """In each column, half the weight on either side, so that the odds are the density ratio itself."""
    sides = (used & is_test[:, None], used & ~is_test[:, None])
    return np.add(*(side / (2 * np.maximum(side.sum(axis=0), 1)) for side in sides))  # type: ignore[no-any-return]


def _log_odds(features: Features, coefficients: Floats) -> Floats:
    log_odds: Floats = features @ coefficients[1:].astype(np.float32) + coefficients[0]
    return log_odds


def _fit(features: Features, is_test: Mask, weights: Floats, penalty: float, start: Floats) -> Floats:
    """All folds at once, a column each, so that a step reads the features once."""
    from scipy.optimize import minimize
    from scipy.special import expit

    def loss_and_gradient(flat: Floats) -> tuple[float, Floats]:
        coefficients = flat.reshape(start.shape)
        log_odds, slopes = _log_odds(features, coefficients), coefficients[1:]
        loss = (weights * (np.logaddexp(0, log_odds) - is_test[:, None] * log_odds)).sum()
        residuals = weights * (expit(log_odds) - is_test[:, None])
        gradient = np.vstack([residuals.sum(axis=0), (residuals.T.astype(np.float32) @ features).T + penalty * slopes])
        return loss + penalty / 2 * (slopes**2).sum(), gradient.ravel()

    options = {"maxiter": MOST_ITERATIONS, "ftol": 1e-7}
    fitted: Floats = minimize(loss_and_gradient, start.ravel(), jac=True, method="L-BFGS-B", options=options).x
    return fitted.reshape(start.shape)


WCP = Rule(
    "wcp",
    "calibration rows weighted by their likeness to the test features",
    weigh,
    uses_features=True,
    needs_calibration_outputs=True,
    compares_outputs=True,
    pools_rows=True,
)
