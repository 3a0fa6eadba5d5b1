"""The paper's studies of why ECP works, as rows of figures."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Literal

import numpy as np

from eacp.conformal.arrays import Ints
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.evidence import Evidence
from eacp.conformal.few_labels.triage import Limit
from eacp.conformal.outputs import Outputs
from eacp.conformal.predicting import fit_rule, sweep
from eacp.conformal.quantile import conformal_threshold, has_enough
from eacp.conformal.rules.base import RuleSettings
from eacp.conformal.rules.ecp import ecp_rule
from eacp.conformal.sets.metrics import expected_calibration_error
from eacp.conformal.stats import calibrate_on
from eacp.errors import warn
from eacp.experiment.measures.budgets import USUAL_BUDGET
from eacp.experiment.measures.no_class import has_coverage
from eacp.experiment.results import Cell, RowMatch, StudyRow
from eacp.inference.cached.engine import Opened
from eacp.inference.cached.passes import Pass
from eacp.predict.calibration_refs import CalibrationPasses, evidence_of
from eacp.predict.method import parse_method
from eacp.predict.policy import Policy

StudyName = Literal["beta", "scaling", "uncertainty", "temperature"]
OF_FROZEN_MODEL: tuple[StudyName, ...] = ("beta", "scaling", "uncertainty")


POWERS = (1, 2)
TARGETS = (0.7, 0.75, 0.8, 0.85, 0.9, 0.95)
BETAS = (0.1, 0.3, 0.5, 0.7, 0.99)
SCALING_ALPHAS = (0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5)
# The paper fits "not-too-small" α only, as both quantiles are noisy in the tail.
LEAST_FITTED_ALPHA = 0.1
TEMPERATURES = (1.15, 1.0, 0.9, 0.8)


@dataclass(frozen=True)
class Request:
    """What to work out from one pass."""

    methods: list[str]
    alphas: list[float]
    settings: RuleSettings = field(default_factory=RuleSettings)
    repeats: int = 0
    studies: list[StudyName] = field(default_factory=list)
    examples: int = 0
    budgets: list[int] = field(default_factory=lambda: [USUAL_BUDGET])
    confidence: float | None = None
    draws: int | None = None
    match: RowMatch | None = None
    """How to tell which rows are another model's too, if there is another."""
    limit: Limit | None = None
    n_overlap: int = 0
    """How many calibration rows were found among the test rows."""

    def cells(self, model: str, shift: str) -> list[Cell]:
        return [
            Cell(model, shift, method, alpha, budget)
            for alpha, method in product(self.alphas, self.methods)
            for budget in (self.budgets if parse_method(method).rule.uses_known else [0])
        ]


def run_studies(
    names: list[StudyName],
    plan: Pass,
    test: Opened,
    calibrations: CalibrationPasses,
    policies: list[Policy],
    settings: RuleSettings,
) -> dict[str, list[StudyRow]]:
    listing, outputs, labels = test
    if names and not has_coverage(labels):
        warn(f"The studies need labels of the classes, so they leave out {listing.name}.")
    if not names or labels is None or not has_coverage(labels):
        return {}
    studies = {"temperature": temperature_study(policies, outputs, labels)}
    if plan.is_frozen:
        evidence = evidence_of(calibrations.frozen)
        place = {"corruption": listing.corruption, "severity": listing.severity}
        studies["beta"] = beta_study(evidence, outputs, labels, settings)
        studies["scaling"] = scaling_study(evidence, outputs, labels)
        studies["uncertainty"] = (row | place for row in uncertainty_study(outputs, labels))
    subject = {"model": plan.model.name, "shift": listing.name}
    return {name: [subject | row for row in studies[name]] for name in names if name in studies}


def beta_study(evidence: Evidence, outputs: Outputs, labels: Ints, settings: RuleSettings) -> Iterator[StudyRow]:
    """ECP's coverage against its target, for fixed levels β of the entropy quantile and for β = 1 − α."""
    targets = [target for target in TARGETS if has_enough(len(evidence.labels), 1 - target)]
    grid = list(product(POWERS, targets, (*BETAS, None)))
    selectors = [
        fit_rule(calibrate_on(evidence, 1 - target), outputs, ecp_rule(power), replace(settings, beta=beta))
        for power, target, beta in grid
    ]
    for (power, target, beta), coverage, size in zip(grid, *sweep(outputs, selectors, labels), strict=True):
        point = {"power": power, "target": target, "beta": beta or target, "matched": beta is None}
        yield point | {"coverage": float(coverage), "mean_size": float(size)}


def scaling_study(evidence: Evidence, outputs: Outputs, labels: Ints) -> Iterator[StudyRow]:
    """The scale τ_D / τ_test that would hit the target, against u. Its slope on log-log axes is ECP's ideal power."""
    at_calibration, at_test = evidence.scores.probability, outputs.probability_of(labels)
    alphas = np.array([alpha for alpha in SCALING_ALPHAS if has_enough(min(len(at_calibration), len(at_test)), alpha)])
    quantiles = np.quantile(outputs.summary.entropy, 1 - alphas)
    calibrated, ideal = (
        np.array([conformal_threshold(p, alpha) for alpha in alphas]) for p in (at_calibration, at_test)
    )
    with np.errstate(all="ignore"):
        ratios = calibrated / ideal
    has_logs = (quantiles > 0) & (ratios > 0) & np.isfinite(ratios)
    fitted = has_logs & (alphas >= LEAST_FITTED_ALPHA)
    slope = intercept = None
    if fitted.any() and np.ptp(np.log(quantiles[fitted])) > 1e-6:
        slope, intercept = map(float, np.polyfit(np.log(quantiles[fitted]), np.log(ratios[fitted]), 1))
    for row in np.flatnonzero(has_logs):
        point = {"alpha": float(alphas[row]), "entropy_quantile": float(quantiles[row]), "ratio": float(ratios[row])}
        yield point | {"fitted": bool(fitted[row]), "slope": slope, "intercept": intercept}


def uncertainty_study(outputs: Outputs, labels: Ints) -> Iterator[StudyRow]:
    """The means of three measures of uncertainty, and of the true label's probability."""
    kept = slice(None) if outputs.allowed is None else outputs.allowed
    yield {
        "true_score": float(outputs.probability_of(labels).mean()),
        "entropy": float(outputs.summary.entropy.mean()),
        "variance": float(
            sum(each.probabilities[:, kept].var(axis=1).sum() for each in outputs.blocks()) / len(labels)
        ),
        "one_minus_max": float(1 - outputs.summary.confidence.mean()),
    }


def temperature_study(policies: list[Policy], outputs: Outputs, labels: Ints) -> Iterator[StudyRow]:
    """Each method again, with the calibration and test logits both divided by a temperature."""
    for temperature in TEMPERATURES if policies else ():
        scaled = outputs.scaled(temperature)
        summary, judged = scaled.summary, labels != NO_CLASS
        ece = expected_calibration_error(summary.confidence[judged], (summary.predicted == labels)[judged])
        selectors = []
        for policy in policies:
            evidence = policy.stats.require_evidence("The temperature study").scaled(temperature)
            calibration = calibrate_on(evidence, policy.stats.alpha)
            selectors.append(fit_rule(calibration, scaled, policy.method.rule, policy.settings, labels))
        for policy, coverage, size in zip(policies, *sweep(scaled, selectors, labels), strict=True):
            cell = {"method": policy.method.name, "sees_labels": policy.method.sees_labels, "alpha": policy.stats.alpha}
            yield cell | {"temperature": temperature, "ece": ece, "coverage": float(coverage), "mean_size": float(size)}
