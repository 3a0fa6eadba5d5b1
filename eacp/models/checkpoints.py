"""The user's own weights: safetensors, or a state dict read without running any of its code."""

import argparse
import pickle
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import nn

from eacp.errors import InputError, explain, list_some

WRAPPERS = ("state_dict", "model_state_dict", "model", "net", "algorithm")
PREFIXES = ("module.", "model.", "_orig_mod.")
# A prime that no layer has for a width, so it marks the tensors that depend on the number of classes.
PROBE_CLASSES = 1013
# Training scripts save their arguments and best score beside the weights. These types run no code.
HARMLESS_TYPES: list[Any] = [
    argparse.Namespace,
    np.dtype,
    np.float64(0).__reduce__()[0],
    (np.float64(0).__reduce__()[0], "numpy.core.multiarray.scalar"),
    *(type(np.dtype(kind)) for kind in ("f8", "f4", "i8", "i4")),
]


def load_checkpoint(path: Path, build: Callable[[int], nn.Module], architecture: str) -> tuple[nn.Module, int]:
    """Build the architecture for as many classes as the checkpoint has, and load every weight."""
    probe = build(PROBE_CLASSES).state_dict()
    weights = _strip_prefixes(_read_weights(path), probe)
    heads = [name for name, tensor in probe.items() if tensor.shape[:1] == (PROBE_CLASSES,) and name in weights]
    n_classes = len(weights[heads[-1]]) if heads else PROBE_CLASSES
    model = build(n_classes)

    wanted = model.state_dict()
    faults = [f"{name} is missing" for name in wanted if name not in weights and "num_batches_tracked" not in name]
    faults += [f"{name} has no place" for name in weights if name not in wanted]
    faults += [
        f"{name} has another shape" for name in wanted if weights.get(name, wanted[name]).shape != wanted[name].shape
    ]
    if faults:
        raise InputError(
            f"{path} does not fit {architecture}: {list_some(faults, 3)}. Name the architecture it was trained as."
        )
    model.load_state_dict(weights, strict=False)
    return model, n_classes


def _read_weights(path: Path) -> dict[str, torch.Tensor]:
    try:
        with path.open("rb") as file:
            # By content, not name: safetensors start with their header's length, then the header's JSON.
            if file.read(9)[8:] == b"{":
                return safetensors.torch.load_file(path)
            file.seek(0)
            with torch.serialization.safe_globals(HARMLESS_TYPES):
                content = torch.load(file, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} holds more than weights, or is no checkpoint, and loading it could run code. "
            "Save it again with torch.save(model.state_dict(), path), or as safetensors."
        ) from error
    except Exception as error:  # a damaged file fails in many ways
        raise InputError(f"Cannot read {path} ({explain(error)[:80]}). Copy or save it again.") from error

    while isinstance(content, Mapping) and (keys := [key for key in WRAPPERS if isinstance(content.get(key), Mapping)]):
        content = content[keys[0]]
    if not isinstance(content, Mapping) or not all(isinstance(value, torch.Tensor) for value in content.values()):
        raise InputError(f"{path} holds no state dict. Save it with torch.save(model.state_dict(), path).")
    return dict(content)


def _strip_prefixes(weights: dict[str, torch.Tensor], wanted: Mapping[str, Any]) -> dict[str, torch.Tensor]:
    while weights.keys().isdisjoint(wanted):
        prefix = next((prefix for prefix in PREFIXES if any(name.startswith(prefix) for name in weights)), None)
        if prefix is None:
            break
        # What lies outside the prefix belongs to the wrapper, such as a loss's class weights.
        weights = {name.removeprefix(prefix): value for name, value in weights.items() if name.startswith(prefix)}
    return weights
