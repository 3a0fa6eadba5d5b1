"""The order of a flow's tasks: gather the inputs, calibrate each model, then evaluate and log each pass."""

import logging
import threading
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import cache
from itertools import product
from pathlib import PurePath
from typing import Any

from eacp.adaptation import FROZEN, may_hurt
from eacp.data.saved import SavedSet
from eacp.errors import EacpError, InputError, explain
from eacp.experiment.plan import GroupPlan
from eacp.experiment.predict_words import predict_words
from eacp.experiment.results import Findings, RowMatch
from eacp.experiment.schema import Experiment
from eacp.inference.cached.filling import share_cached
from eacp.inference.cached.passes import CachedPass, Pass, pass_title
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.inference.frozen_sample import sample_rows
from eacp.models.hardware import announce
from eacp.predict.calibration_refs import CalibrationPasses
from eacp.report.answer import answers_as_markdown
from eacp.report.decisions import decision_markdown
from eacp.report.tables.results import main_tables
from flows.download import download_missing
from flows.runs.outcome import IncompleteRunError, Outcome, failed_results
from flows.runs.plans import plan_for
from tasks.compute import adapt, cache_logits, calibrate, evaluate_methods
from tasks.dashboard import Meter, as_code, flow_run_address, show_link, show_markdown
from tasks.inputs import check_overlap, fetch_data, fetch_model
from tasks.tracking.outbox import Outbox, deliver_late, open_outbox
from tasks.tracking.runs import describe_data, parent_run
from tasks.tracking.summary import REPORT_FILE
from tasks.tracking.ui import file_address, results_address, run_address
from tasks.workers import Workers, open_workers

logger = logging.getLogger("eacp.tasks")

LOGGED = {"calibration", "seed", "limit", "device", "protocol", "precision", "repeats"}


@dataclass(frozen=True)
class Inputs:
    models: dict[str, ModelRef]
    data: dict[str, DataRef]
    failures: dict[str, str]
    """Why a model or shift could not be downloaded, by its name."""
    overlaps: dict[str, int]
    """How many calibration rows a shift had."""


def gather_inputs(plan: GroupPlan) -> Inputs:
    """Bad input stops the run here, but a failed download costs only the cells that need it."""
    group, failures = plan.settings, {}
    if lost := download_missing([piece for source in plan.sources for piece in source.pieces]):
        needs = ((source.name, piece.download()) for source in plan.sources for piece in source.pieces)
        failures = {name: lost[need[0].filename] for name, need in needs if need}
    if group.calibration in failures:
        raise EacpError(failures[group.calibration])
    models = {} if plan.networks else plan.models
    for name, location in plan.networks.items():
        try:
            models[name] = fetch_model(name, location).with_none_labels(plan.none_labels)
        except InputError:
            raise
        except EacpError as error:
            failures[name] = str(error)
    data = {each.name: fetch_data(each, plan.opened(each), group) for each in plan.sources if each.name not in failures}
    plan.check_fetched(models, data)

    tests = [data[name] for name in group.shift_names if name in data]
    overlaps = {} if plan.saved else check_overlap(data[group.calibration], tests, group.protocol)
    data |= {name: rest for name, (rest, _) in overlaps.items()}
    return Inputs(models, data, failures, {name: count for name, (_, count) in overlaps.items()})


@dataclass
class ModelWork:
    """One model of an experiment, with its passes. A failure costs only the cells that need what failed."""

    name: str
    plan: GroupPlan
    inputs: Inputs
    workers: Workers
    matches: dict[str, RowMatch]
    _calibrations: dict[str, CachedPass] = field(default_factory=dict)
    _failures: dict[str, str] = field(default_factory=dict)
    """Both by adapter."""
    _frozen: dict[str, CachedPass] = field(default_factory=dict)
    _turns: dict[str, threading.Lock] = field(default_factory=dict)
    """Both by shift, as several adapters, perhaps at once, want its frozen pass."""

    @property
    def experiment(self) -> Experiment:
        return self.plan.settings

    def calibrate(self, adapter: str) -> None:
        experiment = self.experiment
        if self.plan.saved or self.name in self.inputs.failures or FROZEN in self._failures:
            return
        try:
            self._calibrations[adapter] = cached = self._cache(self._pass(experiment.calibration, adapter))
            if adapter == FROZEN:
                self.workers.run(calibrate, cached, experiment.alphas, experiment.allow_chance)
        except Exception as error:
            if adapter == FROZEN and isinstance(error, InputError):
                raise InputError(self.plan.prefix + str(error)) from error
            self._failures[adapter] = explain(error)

    def evaluate(self, shift: str, adapter: str) -> Findings:
        """The findings of one pass, whose results carry the error if it failed."""
        experiment, lost = self.experiment, self.inputs.failures
        methods = experiment.methods_by_adapter()[adapter]
        failure = lost.get(self.name) or self._failures.get(FROZEN) or lost.get(shift) or self._failures.get(adapter)
        if not failure:
            calibrations = self.plan.saved or CalibrationPasses(
                self._calibrations[FROZEN], self._calibrations.get(adapter)
            )
            request = experiment.request(methods, experiment.examples if self._is_illustrated(shift) else 0)
            request = replace(request, match=self.matches.get(shift), n_overlap=self.inputs.overlaps.get(shift, 0))
            try:
                cached = self._frozen_pass(shift) if adapter == FROZEN else self._cache(self._pass(shift, adapter))
                is_compared = may_hurt(adapter) or (request.limit and adapter != FROZEN)
                frozen = self._to_compare_with(shift) if is_compared else None
                return self.workers.run(evaluate_methods, cached, calibrations, request, frozen)
            except Exception as error:
                failure = explain(error)
        # A pass made for the studies or triage alone has no method to carry its error.
        cells = experiment.request(methods or ["splitcp"]).cells(self.name, shift)
        return Findings(shift, failed_results(cells, self.inputs.data.get(shift), failure))

    def _to_compare_with(self, shift: str) -> CachedPass | None:
        try:
            return self._frozen_pass(shift)
        except Exception as error:
            logger.warning("%s on %s: cannot tell whether adapting hurt. %s", self.name, shift, explain(error))
            return None

    def _frozen_pass(self, shift: str) -> CachedPass:
        """Over a sample only, if no method wants it and the cache lacks it."""
        with self._turns.setdefault(shift, threading.Lock()):
            if shift not in self._frozen:
                plan = self._pass(shift, FROZEN)
                if FROZEN not in self.experiment.methods_by_adapter() and share_cached(plan) < 1:
                    images = plan.data.inputs()
                    sample = DataRef.of(images.take(sample_rows(images)))
                    plan = replace(plan, data=replace(sample, name=f"a sample of {shift}"), shares_pictures=False)
                self._frozen[shift] = self._cache(plan)
            return self._frozen[shift]

    def _pass(self, data: str, adapter: str) -> Pass:
        clean = self.inputs.data.get(self.experiment.calibration)
        return self.plan.pass_of(self.inputs.models[self.name], self.inputs.data[data], adapter, clean)

    def _cache(self, plan: Pass) -> CachedPass:
        task = cache_logits if plan.is_frozen else adapt
        return self.workers.run(task, plan, self.experiment.hardware, runs_network=True)

    def _is_illustrated(self, shift: str) -> bool:
        """The first model, on the first, middle and last shift."""
        shifts = self.experiment.shift_names
        chosen = (shifts[0], shifts[len(shifts) // 2], shifts[-1])
        return self.name == self.experiment.model_names[0] and shift in chosen


def run_grid(experiment: Experiment) -> Outcome:
    plan = plan_for(experiment)
    asked, experiment = experiment, plan.experiment
    with open_workers(experiment.device, experiment.precision, experiment.workers) as workers:
        if workers.hardware:
            plan.settle(**asdict(workers.hardware))
        elif plan.runs_networks:
            announce(experiment.hardware, asked.device)
        experiment, groups = plan.experiment, [(group, gather_inputs(group)) for group in plan.groups]
        matches = _row_matches([(group.settings, inputs) for group, inputs in groups])
        models = [
            ModelWork(name, group, inputs, workers, matches)
            for group, inputs in groups
            for name in group.settings.model_names
        ]
        data = [each for _, inputs in groups for each in inputs.data.values()]

        deliver_late()
        about = (_params(experiment), experiment.model_dump(mode="json"), flow_run_address())
        with parent_run(experiment.name, experiment.title, *about) as parent, open_outbox(parent) as outbox:
            show_link("mlflow", "This run, in MLflow", run_address(parent.experiment_id, parent.run_id))
            show_link("compare", "All results, in MLflow", results_address(parent.experiment_id))
            outcome = Outcome(experiment, parent.experiment_id, parent.run_id, predict_words=predict_words(asked))
            outcome.parts += _run_passes(experiment, models, workers, outbox)

            findings, skipped = outcome.findings, {each.name: each.inputs().skipped for each in data if each.n_skipped}
            outcome.logging_error = outbox.finish(findings, skipped, failed=bool(outcome.problems()))
            tables = answers_as_markdown(findings.results) + main_tables(findings.results) + decision_markdown(findings)
            show_markdown("results", f"Results of {as_code(experiment.title)}", tables)
            report = run_address(parent.experiment_id, f"{parent.run_id}/artifacts/{REPORT_FILE}")
            show_link("report", "The report, in MLflow", report)
            show_link("report-file", "The full report, as a file", file_address(parent.run_id, REPORT_FILE))
            if outcome.problems():
                raise IncompleteRunError(outcome)
    return outcome


def _params(experiment: Experiment) -> dict[str, Any]:
    options = experiment.model_dump(include={"by_class", "by_group", "non_empty"})
    options["group_column"] = experiment.tables.group_column
    if limit := experiment.triage.limit():
        options |= {"max_error": limit.max_error, "error_confidence": limit.confidence}
    return experiment.model_dump(include=LOGGED) | {name: value for name, value in options.items() if value}


def _row_matches(groups: list[tuple[Experiment, Inputs]]) -> dict[str, RowMatch]:
    """For each shift, if there are models to compare: by position if any model's file of that name lacks ids."""
    if len({name for group, _ in groups for name in group.model_names}) < 2:
        return {}
    shifts = [inputs.data[name] for group, inputs in groups for name in group.shifts if name in inputs.data]
    saved = (shift.listing() for shift in shifts if shift.is_saved)
    bare = {PurePath(each.name).stem for each in saved if isinstance(each, SavedSet) and not each.names_in_file}
    return {shift.name: "position" if PurePath(shift.name).stem in bare else "id" for shift in shifts}


def _run_passes(
    experiment: Experiment, models: list[ModelWork], workers: Workers, outbox: Outbox
) -> Iterator[Findings]:
    # All frozen models first, so that wrong labels stop the run before the long part.
    frozen = [(model, FROZEN) for model in models]
    adapted = [(model, name) for model in models for name in model.experiment.calibration_adapters() if name != FROZEN]
    tests = [
        (model, *pair)
        for model in models
        for pair in product(model.experiment.shift_names, model.experiment.methods_by_adapter())
    ]
    meter = Meter(f"All passes of {experiment.title}", len(frozen) + len(adapted) + len(tests))
    meter.show()
    for jobs in (frozen, adapted):
        for _ in workers.map(lambda job: ModelWork.calibrate(*job), jobs):
            meter.advance(1)

    params, describe = _params(experiment), cache(describe_data)
    for (model, shift, adapter), findings in zip(
        tests, workers.map(lambda job: ModelWork.evaluate(*job), tests), strict=True
    ):
        used = {"evaluation": shift, "calibration": model.experiment.calibration}
        inputs = {
            context: describe(model.inputs.data[name]) for context, name in used.items() if name in model.inputs.data
        }
        outbox.add_pass(pass_title(model.name, adapter, shift), findings, params, inputs)
        meter.advance(1)
        yield findings
