"""Array types, and the checks on what callers pass as arrays and levels."""

import math
import threading
import weakref
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]


class Allowance:
    """Hands out arrays for as long as those that are alive stay within a number of bytes."""

    def __init__(self, n_bytes: int) -> None:
        self.free = n_bytes
        # An array may be collected while its own thread holds the lock.
        self._lock = threading.RLock()

    def empty(self, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any] | None:
        n_bytes = math.prod(shape) * dtype.itemsize
        if n_bytes > self.free:
            return None
        array = np.empty(shape, dtype)
        self._add(-n_bytes)
        weakref.finalize(array, self._add, n_bytes)
        return array

    def _add(self, n_bytes: int) -> None:
        with self._lock:
            self.free += n_bytes


# For copies of callers' outputs, from which figures are worked out when they are asked for. Beyond it they are worked
# out at once, so that neither a large matrix nor a long list of sets fills the memory.
COPIES = Allowance(2**29)


def is_tensor(values: Any) -> bool:
    return hasattr(values, "detach")


def to_numpy(values: Any, what: str) -> NDArray[Any]:
    """View an array, tensor or list as a NumPy array of real numbers."""
    if type(values) is np.ndarray and values.dtype.kind == "f":
        return values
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


def check_alpha(alpha: Any) -> float:
    try:
        value = _as_meant(alpha)
    except (TypeError, ValueError, RuntimeError):
        value = np.nan
    if not 0 < value < 1:
        raise InputError(
            f"alpha is {alpha}, but it is the share of misses allowed and must lie strictly between 0 and 1. "
            "For 90% coverage, use 0.1."
        )
    return value


def _as_meant(number: Any) -> float:
    """The shortest decimal that rounds to it in its own type, so that float32's 0.29 does not fall short of 0.29."""
    if is_tensor(number):
        value, narrow = float(number.detach()), number.new_tensor
    elif hasattr(number, "dtype"):
        array = np.asarray(number)
        value, narrow = float(array.item()), array.dtype.type
    else:
        return float(number)
    shorter = (float(f"{value:.{digits}g}") for digits in range(1, 10))
    return next((short for short in shorter if 0 < value < 1 and float(narrow(short)) == value), value)
