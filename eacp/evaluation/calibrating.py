"""The calibration pass as evidence, which every shift of a model shares."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

from eacp.adaptation import describe_adapter
from eacp.conformal.calibration import Calibration, calibrate_on
from eacp.conformal.evidence import Evidence
from eacp.conformal.tripwire import suspect_labels
from eacp.errors import InputError
from eacp.evaluation.saved_calibration import origin_of
from eacp.methods import Method
from eacp.passes.opening import open_pass
from eacp.passes.plan import CachedPass


class CalibrationPasses(NamedTuple):
    frozen: CachedPass
    adapted: CachedPass | None = None
    """The same data through the test pass's adapter, for the rules that compare the two."""

    @property
    def name(self) -> str:
        return self.frozen.plan.data.name

    def evidence(self, method: Method) -> Evidence:
        return evidence_of(self.adapted if self.adapted and method.rule.compares_outputs else self.frozen)

    def calibration(self, method: Method, alpha: float) -> Calibration:
        return calibrate_on(self.evidence(method), alpha)

    def whole(self, alpha: float) -> Calibration:
        """As it is saved: with its origin, and the adapted one inside."""

        def of(cached: CachedPass) -> Calibration:
            plan = cached.plan
            origin = origin_of(plan.model, None if plan.data.is_saved else plan.precision)
            adapter = describe_adapter(
                plan.adapter, plan.settings, plan.model.classes().count, plan.protocol, plan.batch_size
            )
            return replace(calibrate_on(evidence_of(cached), alpha), _origin=replace(origin, adapter=adapter))

        return replace(of(self.frozen), _adapted=of(self.adapted) if self.adapted else None)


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
