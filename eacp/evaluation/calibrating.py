"""The calibration pass as evidence, which every shift of a model shares."""

from functools import lru_cache
from typing import NamedTuple

from eacp.conformal.calibration import calibrate_on
from eacp.conformal.evidence import Evidence
from eacp.conformal.tripwire import suspect_labels
from eacp.errors import InputError
from eacp.methods import Method
from eacp.passes.opening import open_pass
from eacp.passes.plan import CachedPass


class CalibrationPasses(NamedTuple):
    frozen: CachedPass
    adapted: CachedPass | None = None
    """The same data through the test pass's adapter, for the rules that compare the two."""

    def evidence(self, method: Method) -> Evidence:
        return evidence_of(self.adapted if self.adapted and method.rule.compares_outputs else self.frozen)


@lru_cache(maxsize=2)
def evidence_of(cached: CachedPass) -> Evidence:
    _, outputs, labels, _ = open_pass(cached)
    if labels is None:
        raise InputError(f"{cached.plan.data.name} has no labels, so it cannot calibrate.")
    return Evidence(outputs, labels)


def calibrate_pass(cached: CachedPass, alphas: list[float], *, allow_chance: bool = False) -> None:
    """Refuse labels that look wrong, and have the calibrations ready."""
    evidence = evidence_of(cached)
    outputs = evidence.outputs
    if not allow_chance and (finding := suspect_labels(outputs.summary.predicted, evidence.labels, outputs.n_classes)):
        raise InputError(f"Calibrating {cached.plan}: {finding}.\nCorrect that, or add --allow-chance to go on anyway.")
    for alpha in alphas:
        calibrate_on(evidence, alpha)
