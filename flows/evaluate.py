"""The main flow: fetch data, cache logits, calibrate, adapt, evaluate, log."""

# ruff: noqa: E402
from tasks.environment import configure

configure()  # before Prefect and MLflow are imported, which is when they read their settings

from collections.abc import Iterator
from dataclasses import replace
from itertools import product

from prefect import flow

from eacp.adaptation import FROZEN
from eacp.errors import DownloadError, explain
from eacp.models.devices import Hardware
from eacp.passes.plan import Pass
from eacp.references import DataRef, ModelRef
from eacp.results import Result
from flows.experiment import Experiment
from flows.outcome import IncompleteRunError, Outcome, failed_results
from flows.preflight import preflight
from tasks.compute import adapt, cache_logits, calibrate, evaluate_methods
from tasks.inputs import check_labels, fetch_data, fetch_model, fingerprint
from tasks.tracking.log import log_results, log_summary
from tasks.tracking.parent import parent_run


@flow(flow_run_name="{experiment.title}", persist_result=False)
def evaluate(experiment: Experiment) -> Outcome:
    """Measure coverage and set size for every model, shift, method and α, and log them to MLflow."""
    hardware = preflight(experiment)
    experiment = experiment.resolve(hardware)
    data = {
        name: fetch_data(name, experiment.locate(name), experiment.limit, experiment.seed)
        for name in experiment.data_names
    }
    models = {name: _checked_model(name, experiment, data) for name in experiment.models}
    data = {name: fingerprint(listed) for name, listed in data.items()}

    params = experiment.model_dump(include={"calibration", "seed", "limit", "device", "protocol", "precision"})
    with parent_run(experiment.name, experiment.title, params, experiment.model_dump(mode="json")) as parent:
        outcome = Outcome(parent.experiment_id, parent.run_id)
        for name, model in models.items():
            for subject, results in _evaluate_model(name, model, data, experiment, hardware):
                outcome.add(results, experiment)
                with outcome.surviving_logging_errors():
                    log_results(subject, parent, results, params)
        with outcome.surviving_logging_errors():
            log_summary(parent, outcome.results)
        if outcome.problems():
            raise IncompleteRunError(outcome)
    return outcome


def _checked_model(name: str, experiment: Experiment, data: dict[str, DataRef]) -> ModelRef | DownloadError:
    """Bad input stops the run here, but a failed download costs only that model's cells."""
    try:
        model = fetch_model(name, experiment.locate(name))
    except DownloadError as error:
        return error
    adapts = list(experiment.methods_by_adapter()) != [FROZEN]
    check_labels(model, data[experiment.calibration], [data[shift] for shift in experiment.shifts], adapts)
    return model


def _evaluate_model(
    name: str, model: ModelRef | DownloadError, data: dict[str, DataRef], experiment: Experiment, hardware: Hardware
) -> Iterator[tuple[str, list[Result]]]:
    """The results of each pass over a shift, with a name for it."""
    try:
        if isinstance(model, DownloadError):
            raise model
        frozen = Pass(
            model,
            data[experiment.calibration],
            experiment.precision,
            experiment.batch_size,
            experiment.seed if experiment.order == "shuffled" else None,
            settings=experiment.adaptation,
            protocol=experiment.protocol,
        )
        calibrations = calibrate(cache_logits(frozen, hardware), experiment.alphas)
    except Exception as error:
        shifts = [data[shift] for shift in experiment.shifts]
        yield name, failed_results(name, shifts, experiment.methods, experiment.alphas, explain(error))
        return

    for shift, (adapter, methods) in product(experiment.shifts, experiment.methods_by_adapter().items()):
        plan = replace(frozen, data=data[shift], adapter=adapter)
        try:
            cached = cache_logits(plan, hardware) if plan.is_frozen else adapt(plan, hardware)
            results = evaluate_methods(cached, calibrations, methods, experiment.rule_settings())
        except Exception as error:
            results = failed_results(name, [plan.data], methods, experiment.alphas, explain(error))
        yield str(plan), results
