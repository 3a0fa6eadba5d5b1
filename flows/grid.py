"""The order of a flow's tasks."""

from collections.abc import Iterator
from dataclasses import asdict
from functools import cache
from itertools import product

from eacp.adaptation import FROZEN
from eacp.experiment.results import Findings
from eacp.inference.plan import pass_title
from eacp.report.tables.results import main_tables
from flows.contender import Contender
from flows.experiment import Experiment
from flows.inputs import gather_inputs
from flows.outcome import IncompleteRunError, Outcome
from flows.passes import calibrating_adapters
from flows.preflight import preflight, refuse_unobtainable
from tasks.dashboard import Meter, as_code, flow_run_address, show_link, show_markdown
from tasks.environment import ray_address
from tasks.tracking.outbox import Outbox, deliver_late, open_outbox
from tasks.tracking.runs import describe_data, parent_run
from tasks.tracking.summary import REPORT_FILE
from tasks.tracking.ui import results_address, run_address
from tasks.workers import Workers, open_workers

LOGGED = {"calibration", "seed", "limit", "device", "protocol", "precision", "repeats"}


def run_grid(experiment: Experiment) -> Outcome:
    experiment = preflight(experiment, here=not ray_address())
    refuse_unobtainable(experiment)
    with open_workers(experiment.device, experiment.precision, experiment.workers) as workers:
        if workers.hardware:
            experiment = experiment.model_copy(update=asdict(workers.hardware))
        groups = [(group, gather_inputs(group)) for group in experiment.groups]
        models = [Contender(name, group, inputs, workers) for group, inputs in groups for name in group.model_names]
        data = [each for _, inputs in groups for each in inputs.data.values()]

        deliver_late()
        about = (experiment.model_dump(include=LOGGED), experiment.model_dump(mode="json"), flow_run_address())
        with parent_run(experiment.name, experiment.title, *about) as parent, open_outbox(parent) as outbox:
            show_link("mlflow", "This run, in MLflow", run_address(parent.experiment_id, parent.run_id))
            show_link("compare", "All results, in MLflow", results_address(parent.experiment_id))
            outcome = Outcome(experiment, parent.experiment_id, parent.run_id)
            outcome.parts += _run_passes(experiment, models, workers, outbox)

            findings, skipped = outcome.findings, {each.name: each.images().skipped for each in data if each.n_skipped}
            outcome.logging_error = outbox.finish(findings, skipped, failed=bool(outcome.problems()))
            show_markdown("results", f"Results of {as_code(experiment.title)}", main_tables(findings.results))
            report = run_address(parent.experiment_id, f"{parent.run_id}/artifacts/{REPORT_FILE}")
            show_link("report", "The report, in MLflow", report)
            if outcome.problems():
                raise IncompleteRunError(outcome)
    return outcome


def _run_passes(
    experiment: Experiment, models: list[Contender], workers: Workers, outbox: Outbox
) -> Iterator[Findings]:
    # All frozen models first, so that wrong labels stop the run before the long part.
    frozen = [(model, FROZEN) for model in models]
    adapted = [(model, name) for model in models for name in calibrating_adapters(model.experiment) if name != FROZEN]
    tests = [
        (model, *pair)
        for model in models
        for pair in product(model.experiment.shift_names, model.experiment.methods_by_adapter())
    ]
    meter = Meter(f"All passes of {experiment.title}", len(frozen) + len(adapted) + len(tests))
    meter.show()
    for jobs in (frozen, adapted):
        for _ in workers.map(lambda job: Contender.calibrate(*job), jobs):
            meter.advance(1)

    params, describe = experiment.model_dump(include=LOGGED), cache(describe_data)
    for (model, shift, adapter), findings in zip(
        tests, workers.map(lambda job: Contender.evaluate(*job), tests), strict=True
    ):
        used = {"evaluation": shift, "calibration": model.experiment.calibration}
        inputs = {
            context: describe(model.inputs.data[name]) for context, name in used.items() if name in model.inputs.data
        }
        outbox.add_pass(pass_title(model.name, adapter, shift), findings, params, inputs)
        meter.advance(1)
        yield findings
