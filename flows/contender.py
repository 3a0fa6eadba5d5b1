"""One model of an experiment, with its passes. A failure costs only the cells that need what failed."""

from dataclasses import dataclass, field

from eacp.adaptation import FROZEN
from eacp.errors import InputError, explain
from eacp.experiment.results import Findings
from eacp.experiment.studies import Request
from eacp.inference.plan import CachedPass
from eacp.predict.calibrations import CalibrationPasses
from flows.experiment import Experiment
from flows.inputs import Inputs
from flows.outcome import failed_results
from flows.passes import plan_pass
from tasks.compute import adapt, cache_logits, calibrate, evaluate_methods
from tasks.workers import Workers


@dataclass
class Contender:
    name: str
    experiment: Experiment
    inputs: Inputs
    workers: Workers
    _calibrations: dict[str, CachedPass] = field(default_factory=dict)
    _failures: dict[str, str] = field(default_factory=dict)
    """Both by adapter."""

    def calibrate(self, adapter: str) -> None:
        experiment = self.experiment
        if self.inputs.saved_calibration or self.name in self.inputs.failures or FROZEN in self._failures:
            return
        try:
            self._calibrations[adapter] = cached = self._cache(experiment.calibration, adapter)
            if adapter == FROZEN:
                self.workers.run(calibrate, cached, experiment.alphas, experiment.allow_chance)
        except Exception as error:
            if adapter == FROZEN and isinstance(error, InputError):
                raise
            self._failures[adapter] = explain(error)

    def evaluate(self, shift: str, adapter: str) -> Findings:
        """The findings of one pass, whose results carry the error if it failed."""
        experiment, lost = self.experiment, self.inputs.failures
        methods = experiment.methods_by_adapter()[adapter]
        failure = lost.get(self.name) or self._failures.get(FROZEN) or lost.get(shift) or self._failures.get(adapter)
        if not failure:
            calibrations = self.inputs.saved_calibration or CalibrationPasses(
                self._calibrations[FROZEN], self._calibrations.get(adapter)
            )
            examples = experiment.examples if self._is_illustrated(shift) else 0
            settings = experiment.rule_settings()
            request = Request(methods, experiment.alphas, settings, experiment.repeats, experiment.studies, examples)
            try:
                return self.workers.run(evaluate_methods, self._cache(shift, adapter), calibrations, request)
            except Exception as error:
                failure = explain(error)
        # A pass made for the studies alone has no method to carry its error.
        data = self.inputs.data.get(shift)
        return Findings(
            shift, failed_results(self.name, shift, data, methods or ["splitcp"], experiment.alphas, failure)
        )

    def _cache(self, data: str, adapter: str) -> CachedPass:
        clean = self.inputs.data.get(self.experiment.calibration)
        plan = plan_pass(self.experiment, self.inputs.models[self.name], self.inputs.data[data], adapter, clean)
        task = cache_logits if plan.is_frozen else adapt
        return self.workers.run(task, plan, self.experiment.hardware, runs_network=True)

    def _is_illustrated(self, shift: str) -> bool:
        """The first model, on the first, middle and last shift."""
        shifts = self.experiment.shift_names
        return self.name == self.experiment.model_names[0] and shift in (
            shifts[0],
            shifts[len(shifts) // 2],
            shifts[-1],
        )
