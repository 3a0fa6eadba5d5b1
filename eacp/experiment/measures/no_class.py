"""Figures for the rows that belong to no class, which coverage leaves out."""

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.sets.prediction_sets import PredictionSets
from eacp.inference.cached.engine import Opened


def has_coverage(labels: Ints | None) -> bool:
    return labels is not None and bool((labels != NO_CLASS).any())


def none_figures(sets: PredictionSets, test: Opened) -> dict[str, float]:
    """Empty unless the run has none-labels. The p-values are the frozen model's, so an adapter has no AUROC."""
    origin, labels = test.outputs.origin, test.labels
    if labels is None or not origin.none_labels:
        return {}
    count, is_none = sets.count_none(labels), labels == NO_CLASS
    figures: dict[str, float] = {"n_none": count.rows, "n_none_empty": count.empty}
    if is_none.any() and not is_none.all() and not origin.adapter:
        figures["none_auroc"] = _auroc(sets.p_values[is_none], sets.p_values[~is_none])
    return figures


def _auroc(lower: Floats, higher: Floats) -> float:
    """The chance that one of the first lies below one of the second. A tie counts half."""
    ordered = np.sort(lower)
    below = np.searchsorted(ordered, higher, "left") + np.searchsorted(ordered, higher, "right")
    return float(below.mean() / 2 / len(lower))
