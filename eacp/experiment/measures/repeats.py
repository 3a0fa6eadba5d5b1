"""Error bars: how much a result depends on which images happened to calibrate.

Each repeat calibrates on a random half. A half has twice the variance of the whole, but drawing it without
replacement halves that again, so the spread over halves estimates that of fresh calibration sets of the full size.
"""

from functools import partial
from statistics import fmean

import numpy as np

from eacp.conformal.evidence import Evidence
from eacp.conformal.predicting import fit_rule, sweep
from eacp.conformal.quantile import conformal_rank, has_enough
from eacp.conformal.rules.base import strata_for
from eacp.conformal.stats import calibrate_on
from eacp.conformal.strata import Division
from eacp.errors import warn
from eacp.experiment.measures.no_class import has_coverage
from eacp.inference.cached.engine import Opened
from eacp.predict.policy import Policy

# Of the thresholds by class or group, where a shared one counts half.
LEAST_KEPT = 0.9


def error_bars(policy: Policy, test: Opened, repeats: int, division: Division | None = None) -> dict[str, float]:
    calibration, rule, settings = policy.stats, policy.method.rule, policy.settings
    if not repeats or not rule.calibrated:
        return {}
    evidence, alpha = calibration.require_evidence("repeats"), calibration.alpha
    if not has_enough(len(evidence.labels) // 2, alpha):
        warn(f"Half of the calibration data is too little for alpha = {alpha:g}, so there are no error bars.")
        return {}
    halves = [_half(evidence, settings.seed, repeat) for repeat in range(repeats)]
    if division and _loses_thresholds(halves, division, policy, test):
        warn(
            f"In half of the calibration data, fewer {'classes' if division.by_class else 'groups'} have the labels "
            f"for a threshold of their own at alpha = {alpha:g}. So {policy.method.name} has no error bars."
        )
        return {}
    selectors = [fit_rule(calibrate_on(half, alpha), test.outputs, rule, settings, test.labels) for half in halves]
    coverages, sizes = sweep(test.outputs, selectors, test.labels)
    bars = {"mean_size_sd": float(sizes.std(ddof=1))}
    return bars | {"coverage_sd": float(coverages.std(ddof=1))} if has_coverage(test.labels) else bars


def _loses_thresholds(halves: list[Evidence], whole: Division, policy: Policy, test: Opened) -> bool:
    """Then the halves would show the spread of other sets, and none at all of those that hold everything."""
    rank = partial(conformal_rank, alpha=policy.stats.alpha)
    strata = (strata_for(half.labels, half.outputs.groups, test.outputs, policy.settings, rank) for half in halves)
    kept = [len(each.division.own) + len(each.division.pooled) / 2 for each in strata if each]
    return fmean(kept) < LEAST_KEPT * (len(whole.own) + len(whole.pooled) / 2)


def _half(evidence: Evidence, seed: int, repeat: int) -> Evidence:
    def draw() -> Evidence:
        n = len(evidence.labels)
        return evidence.take(np.sort(np.random.default_rng([seed, repeat]).permutation(n)[: n // 2]))

    return evidence.outputs.memoised(("half", seed, repeat), draw)
