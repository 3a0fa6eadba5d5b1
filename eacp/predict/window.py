"""What a stream of small calls keeps from one to the next."""

import math
import threading
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Ints, to_numpy
from eacp.conformal.outputs import Outputs, as_outputs

USUAL_SIZE = 256


def fewest_rows(alpha: float) -> int:
    """To judge a shift by. With fewer, not even two rows lie beyond the (1 − α)-quantile."""
    return math.ceil(round(2 / alpha, 9))


class Turns:
    """A lock that does not keep its owner from being copied or pickled."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type["Turns"], tuple[()]]:
        return Turns, ()


@dataclass
class Window:
    """The latest rows of a frozen model's logits and features, which top up a call that has few of its own."""

    size: int
    """With 0, every call is taken as one whole shift, however few its rows."""
    tops_up_below: int = 0
    """If more than ``fewest_rows``."""
    held: dict[str, NDArray[Any]] = field(default_factory=dict)
    small_calls: int = 0
    turns: Turns = field(default_factory=Turns)

    def clear(self) -> None:
        self.held, self.small_calls = {}, 0

    def extend(self, outputs: Outputs, fewest: int) -> Outputs:
        """The new rows, after as many earlier ones as fill the window if they are few."""
        # Reading them all refuses a row of NaN now, which would otherwise spoil every later window.
        _ = outputs.summary
        size = max(self.size, fewest)
        rows = _as_arrays(outputs, slice(-size, None))
        if self.held and (room := size - outputs.n_rows) > 0:
            rows = {name: np.concatenate([self.held[name][-room:], new]) for name, new in rows.items()}
        self.held = rows
        return _from_arrays(rows, outputs) if outputs.n_rows < max(self.tops_up_below, fewest) else outputs


def in_data_order(outputs: Outputs) -> Outputs:
    """As a window keeps the latest rows."""
    if outputs.places is None:
        return outputs
    ordered = _from_arrays(_as_arrays(outputs, outputs.data_order()), outputs)
    ordered.groups = None if outputs.groups is None else outputs.groups[outputs.data_order()]
    return ordered


def _as_arrays(outputs: Outputs, rows: slice | Ints) -> dict[str, NDArray[Any]]:
    chunks = [to_numpy(chunk, "outputs") for chunk in outputs.read_chunks()]
    logits, features = chunks[0] if len(chunks) == 1 else np.concatenate(chunks), outputs.features()
    return {"logits": logits[rows].copy(), "features": (logits[:, :0] if features is None else features)[rows].copy()}


def _from_arrays(rows: dict[str, NDArray[Any]], like: Outputs) -> Outputs:
    outputs = as_outputs(rows["logits"], like.are_probabilities, rows["features"] if rows["features"].size else None)
    outputs.allowed, outputs.batch_size = like.allowed, like.batch_size
    return outputs
