"""From cached logits to figures: arithmetic only, with no pass of the network."""

import logging
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from eacp.conformal.arrays import Ints
from eacp.conformal.calibration import Calibration, calibrate_outputs, predict_sets
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.settings import RuleSettings
from eacp.conformal.sets import PredictionSets
from eacp.data.labels import class_indices
from eacp.errors import InputError, explain
from eacp.methods import Method, parse_method
from eacp.passes.plan import CachedPass
from eacp.results import Cell, Result
from eacp.store.entry import Entry

logger = logging.getLogger(__name__)

# Up to 256 MB of logits are read once and held. More are read again for each rule, and memory stays flat.
MOST_HELD_ENTRIES = 2**26


def calibrate_pass(cached: CachedPass, alphas: list[float]) -> list[Calibration]:
    outputs, labels = _open(cached)
    if labels is None:
        raise InputError(f"{cached.plan.data.name} has no labels, so it cannot calibrate.")
    return [calibrate_outputs(outputs, labels, alpha) for alpha in alphas]


def evaluate_pass(
    cached: CachedPass, calibrations: list[Calibration], methods: list[str], settings: RuleSettings
) -> list[Result]:
    """A result for each method and calibration. One that fails carries its error, and the rest go on."""
    outputs, labels = _open(cached)
    plan, shared = cached.plan, _pass_settings(cached)
    counts = {f"adapter_{name}": count for name, count in cached.counts.items()}
    results = []
    for calibration in calibrations:
        used = asdict(settings) | shared | {"beta": settings.level(calibration.alpha), "n_calibration": calibration.n}
        for method in map(parse_method, methods):
            result = Result(
                Cell(plan.model.name, plan.data.name, method.name, calibration.alpha),
                plan.data.corruption,
                plan.data.severity,
                method.sees_labels,
                metrics={"n": outputs.n_rows, "threshold": calibration.threshold, **counts},
                settings=used | {"rule": method.rule.name},
                cache_key=cached.key,
            )
            try:
                results.append(_measure(result, calibration, outputs, labels, method, settings))
            except Exception as error:
                logger.debug("%s failed", result.cell, exc_info=True)
                results.append(replace(result, metrics={}, error=explain(error)))
    return results


def _open(cached: CachedPass) -> tuple[Outputs, Ints | None]:
    """The logits and labels, in the cache's order. The labels are this run's, whatever another has stored."""
    plan, images = cached.plan, cached.plan.data.images()
    rows = np.array(plan.rows(images))
    arrival = np.argsort(rows)[images.arrival(plan.shuffle_seed)]
    outputs = Outputs(partial(Entry(cached.key).logits, cached.n_shards), len(rows), cached.n_classes, arrival=arrival)
    if len(rows) * cached.n_classes <= MOST_HELD_ENTRIES:
        outputs.read_chunks = list(outputs.read_chunks()).copy
    labels = class_indices(images, plan.model.card().classes)
    return outputs, None if labels is None else np.array(labels)[rows]


def _pass_settings(cached: CachedPass) -> dict[str, Any]:
    plan = cached.plan
    adaptation = {} if plan.is_frozen else plan.resolved_settings().model_dump()
    return {
        "adapter": plan.adapter,
        "protocol": plan.protocol,
        "precision": plan.precision,
        "order": "given" if plan.shuffle_seed is None else "shuffled",
        **{f"tta_{name}": value for name, value in adaptation.items()},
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
