"""The main flow: fetch data, cache logits, calibrate, adapt, evaluate, log."""

# ruff: noqa: E402
from tasks.environment import configure

configure()  # before Prefect and MLflow are imported, which is when they read their settings

from itertools import product

from prefect import flow

from eacp.adaptation import FROZEN
from eacp.conformal.calibration import Calibration
from eacp.errors import InputError, explain
from eacp.passes.plan import Pass
from eacp.references import DataRef, ModelRef
from eacp.results import Result
from flows.experiment import Experiment
from flows.inputs import Inputs, gather_inputs
from flows.outcome import IncompleteRunError, Outcome, failed_results
from flows.preflight import preflight
from tasks.compute import adapt, cache_logits, calibrate, evaluate_methods
from tasks.tracking.log import log_results, log_summary
from tasks.tracking.parent import parent_run

DEFAULT_BATCH_SIZE = 64


@flow(flow_run_name="{experiment.title}", persist_result=False)
def evaluate(experiment: Experiment) -> Outcome:
    """Measure coverage and set size for every model, shift, method and α, and log them to MLflow."""
    experiment = preflight(experiment)
    inputs = gather_inputs(experiment)

    params = experiment.model_dump(include={"calibration", "seed", "limit", "device", "protocol", "precision"})
    with parent_run(experiment.name, experiment.title, params, experiment.model_dump(mode="json")) as parent:
        outcome = Outcome(parent.experiment_id, parent.run_id)
        # All models first, so that wrong labels stop the run before the long part.
        calibrated = {model: _calibrate(experiment, inputs, model) for model in experiment.model_names}
        for model, shift, adapter in product(calibrated, experiment.shifts, experiment.methods_by_adapter()):
            results = _evaluate(experiment, inputs, calibrated[model], model, shift, adapter)
            outcome.add(results, experiment)
            with outcome.surviving_logging_errors():
                subject = f"{model}{'' if adapter == FROZEN else ' + ' + adapter} on {shift}"
                log_results(subject, parent, results, params)
        with outcome.surviving_logging_errors():
            log_summary(parent, outcome.results, list(inputs.data.values()))
        if outcome.problems():
            raise IncompleteRunError(outcome)
    return outcome


def _calibrate(experiment: Experiment, inputs: Inputs, model: str) -> list[Calibration] | str:
    """A calibration for each α, or why there is none."""
    if model in inputs.failures:
        return inputs.failures[model]
    try:
        plan = _plan(experiment, inputs.models[model], inputs.data[experiment.calibration], FROZEN)
        return calibrate(cache_logits(plan, experiment.hardware), experiment.alphas, experiment.allow_chance)
    except InputError:
        raise
    except Exception as error:
        return explain(error)


def _evaluate(
    experiment: Experiment, inputs: Inputs, calibrations: list[Calibration] | str, model: str, shift: str, adapter: str
) -> list[Result]:
    """The results of one pass, which carry the error if it failed."""
    methods = experiment.methods_by_adapter()[adapter]
    if isinstance(calibrations, str):
        failure = calibrations
    elif shift in inputs.failures:
        failure = inputs.failures[shift]
    else:
        try:
            plan = _plan(experiment, inputs.models[model], inputs.data[shift], adapter)
            cached = (cache_logits if plan.is_frozen else adapt)(plan, experiment.hardware)
            return evaluate_methods(cached, calibrations, methods, experiment.rule_settings())
        except Exception as error:
            failure = explain(error)
    return failed_results(model, shift, inputs.data.get(shift), methods, experiment.alphas, failure)


def _plan(experiment: Experiment, model: ModelRef, data: DataRef, adapter: str) -> Pass:
    return Pass(
        model,
        data,
        experiment.precision,
        batch_size=experiment.batch_size or data.batch_size or DEFAULT_BATCH_SIZE,
        shuffle_seed=experiment.seed if experiment.order == "shuffled" else None,
        adapter=adapter,
        settings=experiment.adaptation,
        protocol=experiment.protocol,
    )
