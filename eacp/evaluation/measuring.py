"""The figures of one cell, from its sets."""

from dataclasses import replace
from typing import Any

import numpy as np

from eacp.conformal.metrics import window_ends, window_means
from eacp.conformal.sets import PredictionSets
from eacp.data.imageset import ImageSet
from eacp.passes.opening import Opened
from eacp.results import Result

WITHOUT_LABELS = ("mean_size", "median_size", "empty_share", "estimated_coverage", "entropy_quantile")


def measure(result: Result, sets: PredictionSets, test: Opened) -> Result:
    metrics = result.metrics | sets.details
    metrics |= {name: value for name in WITHOUT_LABELS if (value := getattr(sets, name)) is not None}
    breakdown: dict[str, dict[Any, float]] = {}
    if (labels := test.labels) is not None:
        low, high = sets.coverage_interval(labels)
        metrics |= {
            "coverage": sets.coverage(labels),
            "coverage_low": low,
            "coverage_high": high,
            "accuracy": sets.accuracy(labels),
            "ece": sets.ece(labels),
        }
        breakdown = {"by_set_size": sets.coverage_by_size(labels), "by_class": sets.coverage_by_class(labels)}

    series = _rolling(sets, test, test.listing) if isinstance(test.listing, ImageSet) and test.listing.stream else {}
    if series:
        metrics["lss"] = max(series["mean_size"])
    if "coverage" in series:
        metrics["lce"] = 1 - result.cell.alpha - min(series["coverage"])
    return replace(result, metrics=metrics, breakdown=breakdown, series=series)


def _rolling(sets: PredictionSets, test: Opened, stream: ImageSet) -> dict[str, list[float]]:
    arrival = test.outputs.arrival_order()
    values = {
        "severity": np.array([severity for _, severity in stream.row_conditions]),
        "mean_size": sets.sizes[arrival],
    }
    if test.labels is not None:
        values["coverage"] = sets._covered(test.labels)[arrival]
    means = {name: window_means(each).tolist() for name, each in values.items()}
    return {"images": window_ends(len(sets)).tolist(), **means}
