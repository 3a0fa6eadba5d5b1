"""Array types, and the checks on what callers pass as labels and levels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


def is_tensor(values: Any) -> bool:
    return hasattr(values, "detach")


def to_numpy(values: Any, what: str) -> NDArray[Any]:
    """View an array, tensor or list as a NumPy array of real numbers."""
    if is_tensor(values):
        values = values.detach().cpu()
        # NumPy has no bfloat16, and float32 holds every half-precision value exactly.
        is_narrow_float = values.is_floating_point() and values.element_size() < 4
        values = (values.float() if is_narrow_float else values).numpy()
    elif isinstance(values, list | tuple) and values and is_tensor(values[0]):
        values = [to_numpy(row, what) for row in values]
    try:
        array = np.asarray(values)
        if array.dtype.kind in "OV":
            array = np.array(array.tolist())
    except (TypeError, ValueError):
        raise InputError(f"The {what} have rows of different lengths. Pass one rectangular array.") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"The {what} must be numbers, not {array.dtype}. Pass a numeric array, tensor or list.")
    return array


def check_labels(labels: Any, n_rows: int, n_classes: int) -> Ints:
    """Return the labels as class indices, one for each row."""
    array = np.atleast_1d(to_numpy(labels, "labels"))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(
            f"The labels have shape {array.shape}. Pass one class index for each row "
            "(for one-hot labels, labels.argmax(1))."
        )
    if len(array) != n_rows:
        raise InputError(f"There are {len(array):,} labels for {n_rows:,} rows. Pass one label for each row.")
    wrong = ~((array >= 0) & (array < n_classes) & (array == np.floor(array)))
    if wrong.any():
        row = int(wrong.argmax())
        counted_from_one = array.min() >= 1 and array.max() == n_classes
        raise InputError(
            f"Label {array[row]} in row {row} is out of range: labels are whole numbers from 0 to "
            f"{n_classes - 1}. "
            + ("They seem to count from 1: subtract 1." if counted_from_one else "Correct or drop that row.")
        )
    return array.astype(np.int64)


def check_alpha(alpha: Any) -> float:
    try:
        # Through text, so that float32's 0.29 is read as the 0.29 that was meant.
        value = float(str(alpha)) if isinstance(alpha, np.floating) else float(alpha)
    except (TypeError, ValueError):
        value = np.nan
    if not 0 < value < 1:
        raise InputError(
            f"alpha is {alpha}, but it is the share of misses allowed and must lie strictly between 0 and 1. "
            "For 90% coverage, use 0.1."
        )
    return value
