"""From cached logits to figures: arithmetic only, with no pass of the network."""

import logging
from dataclasses import asdict, replace
from typing import Any

from eacp.conformal.arrays import Ints
from eacp.conformal.calibration import Calibration, calibrate_outputs, predict_sets
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.settings import RuleSettings
from eacp.conformal.sets import PredictionSets
from eacp.conformal.tripwire import suspect_labels
from eacp.data.imageset import ImageSet
from eacp.data.listing import Listing
from eacp.data.savedset import SavedSet
from eacp.errors import InputError, explain, warn
from eacp.methods import Method, parse_method
from eacp.passes.opening import open_outputs
from eacp.passes.plan import CachedPass, Pass
from eacp.results import Cell, Result

logger = logging.getLogger(__name__)


def calibrate_pass(cached: CachedPass, alphas: list[float], *, allow_chance: bool = False) -> list[Calibration]:
    plan = cached.plan
    outputs, labels = open_outputs(cached, plan.data.listing())
    if labels is None:
        raise InputError(f"{plan.data.name} has no labels, so it cannot calibrate.")
    if not allow_chance and (finding := suspect_labels(outputs.summary.predicted, labels, outputs.n_classes)):
        raise InputError(f"Calibrating {plan}: {finding}.\nCorrect that, or add --allow-chance to go on anyway.")
    return [calibrate_outputs(outputs, labels, alpha) for alpha in alphas]


def evaluate_pass(
    cached: CachedPass, calibrations: list[Calibration], methods: list[str], settings: RuleSettings
) -> list[Result]:
    """A result for each method and calibration. One that fails carries its error, and the rest go on."""
    plan, listing = cached.plan, cached.plan.data.listing()
    outputs, labels = open_outputs(cached, listing)
    if plan.is_frozen and labels is not None:
        _doubt_labels(listing, outputs, labels)
    settings = replace(settings, batch_size=plan.batch_size)
    shared = asdict(settings) | _pass_settings(plan, listing)
    counts = {f"adapter_{name}": count for name, count in cached.counts.items()}
    counts |= {"n": len(listing), "n_skipped": len(listing.skipped) if isinstance(listing, ImageSet) else 0}
    results = []
    for calibration in calibrations:
        used = shared | {"beta": settings.level(calibration.alpha), "n_calibration": calibration.n}
        for method in map(parse_method, methods):
            result = replace(
                blank_result(Cell(plan.model.name, listing.name, method.name, calibration.alpha), listing),
                metrics=counts | {"threshold": calibration.threshold},
                settings=used | {"rule": method.rule.name},
                cache_key=cached.key,
            )
            try:
                results.append(_measure(result, calibration, outputs, labels, method, settings))
            except Exception as error:
                logger.debug("%s failed", result.cell, exc_info=True)
                results.append(replace(result, metrics={}, error=explain(error)))
    return results


def blank_result(cell: Cell, listing: Listing | None) -> Result:
    """All that is known of a cell before it is measured."""
    result = Result(cell, sees_labels=parse_method(cell.method).sees_labels)
    if isinstance(listing, ImageSet):
        return replace(result, corruption=listing.corruption, severity=listing.severity, on_the_fly=listing.on_the_fly)
    return result


def _doubt_labels(listing: Listing, outputs: Outputs, labels: Ints) -> None:
    """Only a warning, and none for corruptions or ImageNet-A, as a shift can really bring a model to chance."""
    is_known_to_be_hard = listing.corruption or listing.kept_classes
    if not is_known_to_be_hard and (finding := suspect_labels(outputs.summary.predicted, labels, outputs.n_classes)):
        advice = " If its subfolders are no classes, add #unlabelled to its name." * listing.labelled_by_folder
        warn(f"On {listing.name}, {finding}.{advice}")


def _pass_settings(plan: Pass, listing: Listing) -> dict[str, Any]:
    saved_as = ("probabilities" if listing.are_probabilities else "logits") if isinstance(listing, SavedSet) else None
    return {
        "adapter": plan.adapter,
        "protocol": plan.protocol,
        "precision": f"saved {saved_as}" if saved_as else plan.precision,
        "order": "given" if plan.shuffle_seed is None else "shuffled",
        "test_classes": len(listing.kept_classes or ()) or plan.model.classes().count,
        **{f"tta_{name}": value for name, value in plan.heeded_settings(listing).items()},
    }


def _measure(
    result: Result,
    calibration: Calibration,
    outputs: Outputs,
    labels: Ints | None,
    method: Method,
    settings: RuleSettings,
) -> Result:
    if method.sees_labels and labels is None:
        return result
    sets = predict_sets(calibration, outputs, method.rule, settings, labels)
    metrics = result.metrics | _figures_without_labels(sets)
    if labels is None:
        return replace(result, metrics=metrics)
    low, high = sets.coverage_interval(labels)
    metrics |= {
        "coverage": sets.coverage(labels),
        "coverage_low": low,
        "coverage_high": high,
        "accuracy": sets.accuracy(labels),
        "ece": sets.ece(labels),
    }
    breakdown: dict[str, dict[Any, float]] = {
        "by_set_size": sets.coverage_by_size(labels),
        "by_class": sets.coverage_by_class(labels),
    }
    return replace(result, metrics=metrics, breakdown=breakdown)


def _figures_without_labels(sets: PredictionSets) -> dict[str, float]:
    names = ("mean_size", "median_size", "empty_share", "estimated_coverage", "entropy_quantile")
    return {name: getattr(sets, name) for name in names}
