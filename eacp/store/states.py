"""An adapter's state, saved beside each shard so that a pass can resume there."""

import hashlib
from typing import Any

import numpy as np
import safetensors.numpy
from numpy.typing import NDArray

from eacp.store.files import write_atomically
from eacp.store.places import Place

State = dict[str, NDArray[Any]]


def write_state(path: Place, state: State) -> None:
    write_atomically(path, safetensors.numpy.save(state | {"sha256": np.frombuffer(_digest(state), np.uint8)}))


def read_state(path: Place) -> State | None:
    """The state, or None if it is missing or damaged."""
    try:
        state = safetensors.numpy.load(path.read_bytes())
        return state if state.pop("sha256").tobytes() == _digest(state) else None
    except (OSError, safetensors.SafetensorError, KeyError):
        return None


def _digest(state: State) -> bytes:
    digest = hashlib.sha256()
    for name in sorted(state):
        digest.update(f"{name} {state[name].dtype} {state[name].shape}".encode() + state[name].tobytes())
    return digest.digest()
