"""A result for each method and α of one pass, and the studies and examples that go with them."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from eacp.adaptation import may_hurt
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.sets.metrics import wilson_interval, window_ends, window_means
from eacp.conformal.sets.prediction_sets import PredictionSets
from eacp.conformal.stats import CalibrationStats
from eacp.conformal.tripwire import suspect_labels
from eacp.data.imageset import ImageSet
from eacp.data.listing import Listing
from eacp.data.overlap import are_shared
from eacp.data.saved import SavedSet
from eacp.errors import InputError, explain, warn
from eacp.experiment.measures.accepting import error_curve, measure_triage
from eacp.experiment.measures.budgets import affordable_rows, labels_study, measure_draws
from eacp.experiment.measures.examples import illustrate
from eacp.experiment.measures.no_class import has_coverage, none_figures
from eacp.experiment.measures.pairing import PairedRows
from eacp.experiment.measures.repeats import error_bars
from eacp.experiment.measures.shortages import with_shortages, without_shortage_warnings
from eacp.experiment.measures.studies import Request, run_studies
from eacp.experiment.measures.tally import ClassTally, distinct_names, with_tables
from eacp.experiment.results import Cell, Findings, Result
from eacp.inference.cached.engine import Opened, open_pass
from eacp.inference.cached.passes import CachedPass, Pass
from eacp.inference.frozen_sample import sample_rows
from eacp.predict.calibration_refs import CalibrationPasses, CalibrationRef
from eacp.predict.harm import Harm, find_harm
from eacp.predict.method import parse_method
from eacp.predict.policy import Policy

logger = logging.getLogger(__name__)


WITHOUT_LABELS = ("mean_size", "median_size", "empty_share", "estimated_coverage", "entropy_quantile")


@without_shortage_warnings()
def evaluate_pass(
    cached: CachedPass, calibrations: CalibrationRef, request: Request, frozen: CachedPass | None = None
) -> Findings:
    """A cell that fails carries its error, and the rest go on.

    Args:
        frozen: To compare an adapter's pass with: over the same images, or over their ``sample_rows``. With a
            limit on errors, it must be over all of them.
    """
    plan, test = cached.plan, open_pass(cached)
    listing, settings = test.listing, replace(request.settings, batch_size=plan.batch_size)
    if plan.is_frozen:
        _doubt_labels(test)
    shared = _pass_settings(plan, listing) | {"calibration": calibrations.name}
    counts: dict[str, float] = {f"adapter_{name}": count for name, count in cached.counts.items()}
    counts |= {"n": len(listing), "n_skipped": len(listing.skipped) if isinstance(listing, ImageSet) else 0}
    counts |= {} if cached.n_cut is None else {"n_cut": cached.n_cut}
    first = calibrations.stats(request.alphas[0])
    n_overlap = request.n_overlap
    if not isinstance(calibrations, CalibrationPasses):
        n_overlap = _overlap(open_pass(frozen) if frozen else test, first, plan)
    counts |= {"n_overlap": n_overlap} if n_overlap else {}
    if frozen and may_hurt(plan.adapter) and (harm := _harm_to(test, plan, frozen, first)):
        counts |= harm.as_metrics()

    results, shown, sound = [], {}, []
    budgeted: dict[tuple[str, float], tuple[Policy, list[Result]]] = {}
    cells = request.cells(plan.model.name, listing.name)
    part = _rows_for_budgets(test, [cell.budget for cell in cells], settings.seed)
    paired, names = _paired(test, request), distinct_names(plan.model.classes())
    paired_part = paired if part is test else _paired(part, request)
    for cell in cells:
        alpha, method = cell.alpha, parse_method(cell.method)
        own = replace(settings, confidence=request.confidence) if cell.budget else settings
        policy = Policy(method, calibrations.stats(alpha), own)
        calibration = policy.stats
        result = replace(
            blank_result(cell, listing),
            metrics=counts | {"threshold": calibration.threshold},
            settings=method.rule.describe(own)
            | shared
            | {
                "beta": settings.level(alpha),
                "n_calibration": calibration.n,
                "rule": method.rule.resolves_to or method.rule.name,
            },
            cache_key=cached.key,
        )
        try:
            if (cell.budget or method.sees_labels) and test.labels is not None and not has_coverage(test.labels):
                result = replace(result, metrics=result.metrics | {"n_none": len(listing)})
            elif cell.budget:
                result = measure_draws(result, policy, part, request.draws, paired_part, names)
                if "coverage" in result.metrics:
                    budgeted.setdefault((method.name, alpha), (policy, []))[1].append(result)
            elif test.labels is not None or not method.sees_labels:
                sets = policy.apply(test.outputs, test.labels)
                bars = error_bars(policy, test, request.repeats, sets._basis.division)
                result = _measure(replace(result, metrics=result.metrics | bars), sets, test, names)
                result = with_shortages(result, [sets._basis.division], names)
                if paired and not method.sees_labels:
                    result = replace(result, pairing=paired.of(policy, sets))
                sound.append(policy)
                if request.examples and alpha == request.alphas[0]:
                    shown[method.name] = sets
        except Exception as error:
            logger.debug("%s failed", result.cell, exc_info=True)
            result = replace(result, metrics={}, error=explain(error))
        results.append(result)

    studies = {}
    if isinstance(calibrations, CalibrationPasses):
        studies = run_studies(request.studies, plan, test, calibrations, sound, settings)
    if budgeted:
        studies["labels"] = [row for policy, each in budgeted.values() for row in labels_study(each, policy, part)]
    if curve := error_curve(plan, test):
        studies["errors"] = curve
    if request.limit:
        unadapted = test if plan.is_frozen else open_pass(frozen) if frozen else None
        results, studies["triage"] = measure_triage(results, plan, unadapted, part, first, request.limit, settings.seed)
    return Findings(
        str(plan),
        results,
        studies,
        illustrate(plan, test, request.alphas[0], shown, request.examples, settings.seed),
        {plan.model.name: plan.model.card().n_parameters} if plan.model.card_key else {},
    )


def blank_result(cell: Cell, listing: Listing | None) -> Result:
    """All that is known of a cell before it is measured."""
    result = Result(cell, sees_labels=parse_method(cell.method).sees_labels)
    if isinstance(listing, ImageSet):
        return replace(result, corruption=listing.corruption, severity=listing.severity, on_the_fly=listing.on_the_fly)
    return result


def _overlap(test: Opened, saved: CalibrationStats, plan: Pass) -> int:
    """A saved calibration knows its rows only by their top probability, which shows copies but cannot pick them out."""
    ours, theirs = (each.round(12).tolist() for each in (test.outputs.summary.confidence, saved.scores.confidence))
    if not are_shared(ours, theirs, is_fine=False):
        return 0
    if plan.protocol != "authors":
        raise InputError(
            f"{plan.data.name} holds rows that the saved calibration was made from. Test on other rows, or name the "
            "calibration data in place of the file, so that they can be left out."
        )
    return int(np.isin(ours, theirs).sum())


def _harm_to(test: Opened, plan: Pass, frozen: CachedPass, calibration: CalibrationStats) -> Harm | None:
    outputs = open_pass(frozen).outputs
    if frozen.plan.data != plan.data:
        outputs.places = np.array(sample_rows(plan.data.inputs()))[outputs.places]
    return find_harm(outputs, test.outputs, calibration, test.labels)


def _paired(test: Opened, request: Request) -> PairedRows | None:
    return PairedRows(test, test.labels, request.match) if request.match and test.labels is not None else None


def _rows_for_budgets(test: Opened, budgets: list[int], seed: int) -> Opened:
    name, n = test.listing.name, test.outputs.n_rows
    if test.labels is not None and (too_large := [budget for budget in budgets if budget >= n]):
        warn(f"{name} has {n:,} rows, so {min(too_large):,} labels leave none to measure on. Use a smaller budget.")
    usable = [budget for budget in budgets if 0 < budget < n]
    return affordable_rows(test, usable, seed) if usable else test


def _doubt_labels(test: Opened) -> None:
    """Only a warning, and none for corruptions or ImageNet-A, as a shift can really bring a model to chance."""
    listing, outputs, labels = test
    if labels is None or listing.corruption or listing.kept_classes:
        return
    if finding := suspect_labels(outputs.summary.predicted, labels, outputs.n_classes):
        advice = " If its subfolders are no classes, add #unlabelled to its name." * listing.labelled_by_folder
        warn(f"On {listing.name}, {finding}.{advice}")


def _pass_settings(plan: Pass, listing: Listing) -> dict[str, Any]:
    saved_as = ("probabilities" if listing.are_probabilities else "logits") if isinstance(listing, SavedSet) else None
    return {
        "weights": "saved outputs" if saved_as else plan.model.card().weights,
        "adapter": plan.adapter,
        "protocol": plan.protocol,
        "precision": f"saved {saved_as}" if saved_as else plan.precision,
        "order": "given" if plan.shuffle_seed is None else "shuffled",
        "test_classes": len(listing.kept_classes or ()) or plan.model.classes().count,
        **{f"tta_{name}": value for name, value in plan.heeded_settings(listing).items()},
        **(listing.stream if isinstance(listing, ImageSet) else {}),
    }


def _measure(result: Result, sets: PredictionSets, test: Opened, names: list[str]) -> Result:
    metrics = result.metrics | sets.details | none_figures(sets, test)
    metrics |= {name: value for name in WITHOUT_LABELS if (value := getattr(sets, name)) is not None}
    breakdown: dict[str, dict[Any, float]] = {}
    tables = {}
    if (labels := test.labels) is not None and not has_coverage(labels):
        metrics.pop("estimated_coverage", None)
    elif labels is not None:
        low, high = sets.coverage_interval(labels)
        if isinstance(test.listing, ImageSet) and test.listing.stream:
            # A stream shows its images again and again, and they are no new evidence. This is Kish's effective size.
            shown = np.array(test.listing.origins())[test.outputs.places][labels != NO_CLASS]
            showings = np.unique(shown, return_counts=True)[1]
            worth = showings.sum() ** 2 / (showings**2).sum()
            low, high = map(float, wilson_interval(sets.coverage(labels) * worth, worth))
        metrics |= {
            "coverage": sets.coverage(labels),
            "coverage_low": low,
            "coverage_high": high,
            "accuracy": sets.accuracy(labels),
            "ece": sets.ece(labels),
        }
        breakdown = {"by_set_size": sets.coverage_by_size(labels)}
        tables = ClassTally(test, names).tables_of(sets)

    series = _rolling(sets, test, test.listing) if isinstance(test.listing, ImageSet) and test.listing.stream else {}
    if series:
        metrics["lss"] = max(series["mean_size"])
    if "coverage" in series:
        metrics["lce"] = 1 - result.cell.alpha - min(series["coverage"])
    return with_tables(replace(result, metrics=metrics, breakdown=breakdown, series=series), tables)


def _rolling(sets: PredictionSets, test: Opened, stream: ImageSet) -> dict[str, list[float]]:
    arrival = test.outputs.arrival_order()
    values = {
        "severity": np.array([severity for _, severity in stream.row_conditions]),
        "mean_size": sets.sizes[arrival],
    }
    means = {name: window_means(each).tolist() for name, each in values.items()}
    if test.labels is not None and has_coverage(test.labels):
        has_class, covered = test.labels != NO_CLASS, np.zeros(len(sets), bool)
        covered[has_class] = sets._covered(test.labels)
        hits, shares = window_means(covered[arrival]), window_means(has_class[arrival])
        # A window in which no row has a class lies between its neighbours.
        judged = np.flatnonzero(shares)
        means["coverage"] = np.interp(np.arange(len(shares)), judged, hits[judged] / shares[judged]).tolist()
    return {"images": window_ends(len(sets)).tolist(), **means}
