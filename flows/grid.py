"""The order of a flow's tasks, and what a failure of each costs."""

from itertools import product

from eacp.adaptation import FROZEN
from eacp.errors import InputError, explain
from eacp.evaluation.calibrating import CalibrationPasses
from eacp.evaluation.request import Request
from eacp.findings import Findings
from eacp.passes.plan import CachedPass, pass_title
from eacp.store.index import deposit
from flows.experiment import Experiment
from flows.inputs import Inputs, gather_inputs
from flows.outcome import IncompleteRunError, Outcome, failed_results
from flows.passes import calibrating_adapters, plan_pass
from flows.preflight import preflight, refuse_unobtainable
from tasks.compute import adapt, cache_logits, calibrate, evaluate_methods
from tasks.tracking.log import log_results
from tasks.tracking.parent import parent_run
from tasks.tracking.summary import log_summary

Calibrated = dict[str, CachedPass] | str
"""A model's passes over the calibration data so far, by adapter; or why there are none."""

LOGGED = {"calibration", "seed", "limit", "device", "protocol", "precision", "repeats"}


def run_grid(experiment: Experiment) -> Outcome:
    experiment = preflight(experiment)
    refuse_unobtainable(experiment)
    groups = [(group, gather_inputs(group)) for group in experiment.groups]

    params = experiment.model_dump(include=LOGGED)
    with parent_run(experiment.name, experiment.title, params, experiment.model_dump(mode="json")) as parent:
        outcome = Outcome(experiment, parent.experiment_id, parent.run_id)
        # All models first, so that wrong labels stop the run before the long part.
        models = [(*pair, model, _calibrate(*pair, model)) for pair in groups for model in pair[0].model_names]
        for group, inputs, model, calibration in models:
            for shift, adapter in product(group.shift_names, group.methods_by_adapter()):
                findings = _evaluate(group, inputs, calibration, model, shift, adapter)
                outcome.add(findings)
                with outcome.surviving_logging_errors():
                    log_results(pass_title(model, adapter, shift), parent, findings.results, params)
        with outcome.surviving_logging_errors():
            log_summary(
                parent,
                deposit(outcome.findings.to_json()),
                [data for _, inputs in groups for data in inputs.data.values()],
            )
        if outcome.problems():
            raise IncompleteRunError(outcome)
    return outcome


def _calibrate(experiment: Experiment, inputs: Inputs, model: str) -> Calibrated:
    if model in inputs.failures:
        return inputs.failures[model]
    if inputs.saved_calibration:
        return {}
    try:
        cached = _cache(experiment, inputs, model, experiment.calibration, FROZEN)
        calibrate(cached, experiment.alphas, experiment.allow_chance)
    except InputError:
        raise
    except Exception as error:
        return explain(error)
    return {FROZEN: cached}


def _evaluate(
    experiment: Experiment, inputs: Inputs, calibration: Calibrated, model: str, shift: str, adapter: str
) -> Findings:
    """The findings of one pass, whose results carry the error if it failed."""
    methods = experiment.methods_by_adapter()[adapter]
    if isinstance(calibration, str):
        failure = calibration
    elif shift in inputs.failures:
        failure = inputs.failures[shift]
    else:
        try:
            calibrations = inputs.saved_calibration or _through(experiment, inputs, calibration, model, adapter)
            examples = experiment.examples if _is_illustrated(experiment, model, shift) else 0
            settings = experiment.rule_settings()
            request = Request(methods, experiment.alphas, settings, experiment.repeats, experiment.studies, examples)
            return evaluate_methods(_cache(experiment, inputs, model, shift, adapter), calibrations, request)
        except Exception as error:
            failure = explain(error)
    # A pass made for the studies alone has no method to carry its error.
    failed = failed_results(model, shift, inputs.data.get(shift), methods or ["splitcp"], experiment.alphas, failure)
    return Findings(shift, failed)


def _through(
    experiment: Experiment, inputs: Inputs, passes: dict[str, CachedPass], model: str, adapter: str
) -> CalibrationPasses:
    if adapter in calibrating_adapters(experiment) and adapter not in passes:
        passes[adapter] = _cache(experiment, inputs, model, experiment.calibration, adapter)
    return CalibrationPasses(passes[FROZEN], passes.get(adapter))


def _cache(experiment: Experiment, inputs: Inputs, model: str, data: str, adapter: str) -> CachedPass:
    clean = inputs.data.get(experiment.calibration)
    plan = plan_pass(experiment, inputs.models[model], inputs.data[data], adapter, clean)
    return (cache_logits if plan.is_frozen else adapt)(plan, experiment.hardware)


def _is_illustrated(experiment: Experiment, model: str, shift: str) -> bool:
    """The first model, on the first, middle and last shift."""
    shifts = experiment.shift_names
    return model == experiment.model_names[0] and shift in (shifts[0], shifts[len(shifts) // 2], shifts[-1])
