"""Tasks that run networks and rules. None retries: the same work would fail the same way."""

import logging

from prefect import task
from prefect.cache_policies import NO_CACHE

from eacp.adaptation import report_counts
from eacp.experiment.measures.cells import evaluate_pass
from eacp.experiment.measures.studies import Request
from eacp.experiment.results import Findings
from eacp.inference.cached.filling import cache_pass
from eacp.inference.cached.passes import CachedPass, Pass
from eacp.models.hardware import Hardware
from eacp.predict.calibration_refs import CalibrationPasses, SavedCalibration, calibrate_pass
from tasks.dashboard import progress_bar

logger = logging.getLogger("eacp.tasks")


@task(task_run_name="cache logits: {plan}", cache_policy=NO_CACHE)
def cache_logits(plan: Pass, hardware: Hardware) -> CachedPass:
    return _cache(plan, hardware)


@task(task_run_name="adapt: {plan}", cache_policy=NO_CACHE)
def adapt(plan: Pass, hardware: Hardware) -> CachedPass:
    cached = _cache(plan, hardware)
    report_counts(cached.counts, str(plan), plan.adapter)
    return cached


@task(task_run_name="calibrate: {cached.plan}", cache_policy=NO_CACHE)
def calibrate(cached: CachedPass, alphas: list[float], allow_chance: bool) -> None:
    calibrate_pass(cached, alphas, allow_chance=allow_chance)


@task(name="evaluate", task_run_name="evaluate: {cached.plan}", cache_policy=NO_CACHE)
def evaluate_methods(
    cached: CachedPass,
    calibrations: CalibrationPasses | SavedCalibration,
    request: Request,
    frozen: CachedPass | None = None,
) -> Findings:
    if request.repeats or request.studies:
        logger.info(
            "%s: working out %s", cached.plan, ", ".join(["error bars"] * bool(request.repeats) + [*request.studies])
        )
    return evaluate_pass(cached, calibrations, request, frozen)


def _cache(plan: Pass, hardware: Hardware) -> CachedPass:
    cached = cache_pass(plan, hardware, progress_bar)
    if cached.key and not cached.rows_computed:
        logger.info("%s: cached", plan)
    return cached
