"""The ratio of test to calibration density, from a logistic regression that tells the two apart.

It is cross-fitted: a classifier that scored its own training rows would find a shift where there is none.
"""

import numpy as np

from eacp.conformal.arrays import Floats, Mask
from eacp.conformal.features import Features

FOLDS = 5
# The strongest first. Each is tried for as long as the held-out loss falls.
PENALTIES = (100, 10, 1, 0.1, 0.01, 1e-3, 1e-4)
MOST_ITERATIONS = 100
# As in Tibshirani et al.: the classifier's probability stays within [0.01, 0.99].
LARGEST_RATIO = 99.0


def density_ratios(calibration: Features, test: Features, seed: int) -> tuple[Floats, Floats]:
    """The ratio at each calibration row, and at each test row."""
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
