"""Error bars: how much a result depends on which images happened to calibrate.

Each repeat calibrates on a random half. A half has twice the variance of the whole, but drawing it without
replacement halves that again, so the spread over halves estimates that of fresh calibration sets of the full size.
"""

import numpy as np

from eacp.conformal.evidence import Evidence
from eacp.conformal.predicting import fit_rule, sweep
from eacp.conformal.quantile import has_enough
from eacp.conformal.stats import calibrate_on
from eacp.errors import warn
from eacp.experiment.no_class import has_coverage
from eacp.inference.cached import Opened
from eacp.predict.policy import Policy


def error_bars(policy: Policy, test: Opened, repeats: int) -> dict[str, float]:
    calibration, rule, settings = policy.stats, policy.method.rule, policy.settings
    if not repeats or not rule.calibrated:
        return {}
    evidence, alpha = calibration.require_evidence("repeats"), calibration.alpha
    if not has_enough(len(evidence.labels) // 2, alpha):
        warn(f"Half of the calibration data is too little for alpha = {alpha:g}, so there are no error bars.")
        return {}
    halves = [_half(evidence, settings.seed, repeat) for repeat in range(repeats)]
    selectors = [fit_rule(calibrate_on(half, alpha), test.outputs, rule, settings, test.labels) for half in halves]
    coverages, sizes = sweep(test.outputs, selectors, test.labels)
    bars = {"mean_size_sd": float(sizes.std(ddof=1))}
    return bars | {"coverage_sd": float(coverages.std(ddof=1))} if has_coverage(test.labels) else bars


def _half(evidence: Evidence, seed: int, repeat: int) -> Evidence:
    def draw() -> Evidence:
        n = len(evidence.labels)
        return evidence.take(np.sort(np.random.default_rng([seed, repeat]).permutation(n)[: n // 2]))

    return evidence.outputs.memoised(("half", seed, repeat), draw)
