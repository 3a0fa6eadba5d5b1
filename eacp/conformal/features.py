"""The penultimate features that some rules look at, or the logits in their place."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import to_numpy
from eacp.conformal.outputs import Outputs
from eacp.errors import InputError, warn

Features = NDArray[np.float32]

# Keeps a masked class, or a probability rounded to 0, from outweighing every other column.
LEAST_LOG_PROBABILITY = -50.0


def check_features(features: Any, n_rows: int) -> Features:
    matrix = np.atleast_2d(to_numpy(features, "features"))
    if matrix.ndim != 2 or len(matrix) != n_rows or not matrix.shape[1]:
        raise InputError(f"The features have shape {matrix.shape}. Pass one row for each of the {n_rows:,} outputs.")
    if not (finite := np.isfinite(matrix).all(axis=1)).all():
        raise InputError(f"Row {finite.argmin()} of the features holds NaN or inf. Drop it, or compute it in fp32.")
    return matrix.astype(np.float32, copy=False)


def features_for(rule: str, *all_outputs: Outputs) -> list[Features]:
    """The features of each, or the logits of each if any has none."""
    found = [features for outputs in all_outputs if (features := outputs.features()) is not None]
    if len(found) < len(all_outputs):
        warn(f"Some outputs have no features, so {rule} uses the logits in their place.")
        return [_logits(outputs) for outputs in all_outputs]
    if len(widths := {features.shape[1] for features in found}) > 1:
        raise InputError(
            f"The features have {min(widths):,} columns on one side and {max(widths):,} on the other. "
            "Take the calibration and test features from the same layer."
        )
    return found


def _logits(outputs: Outputs) -> Features:
    logits = np.empty((outputs.n_rows, outputs.n_classes), np.float32)
    for block in outputs.blocks():
        logits[block.rows] = np.maximum(block.log_probabilities, LEAST_LOG_PROBABILITY)
    return logits
