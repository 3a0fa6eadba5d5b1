"""The user's own weights: safetensors, or a state dict read without running any of its code."""

import argparse
import logging
import pickle
import re
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import nn

from eacp.errors import InputError, explain, list_some
from eacp.models.weights.copying import without_wrappers
from eacp.models.weights.variants import fit_to_weights

logger = logging.getLogger(__name__)

WRAPPERS = ("state_dict", "model_state_dict", "model", "net", "algorithm")
# Of several networks, the one under no prefix or under this one is the one that was trained.
USUAL_PREFIX = re.compile(r"(model\.)*")
AVERAGED = re.compile(r"(?<![a-z])(ema|swa)(?![a-z])|averag|shadow", re.IGNORECASE)
NO_LAYER = re.compile(r"[^.]*(loss|criterion|metric|acc)|n_averaged", re.IGNORECASE)
MOST_NESTING = 8
# A prime that no layer has for a width, so it marks the tensors that depend on the number of classes.
PROBE_CLASSES = 1013
# Training scripts save their arguments and best score beside the weights. These types run no code.
HARMLESS_TYPES: list[Any] = [
    argparse.Namespace,
    # No path is used, so one kind stands in for those of every system, and of Python 3.13, which moved them.
    *(
        (PurePosixPath, f"{module}.{kind}Path")
        for module in ("pathlib", "pathlib._local")
        for kind in ("Posix", "Windows", "PurePosix", "PureWindows")
    ),
    np.dtype,
    # As NumPy 1 and NumPy 2 name it.
    *((np.float64(0).__reduce__()[0], f"numpy.{core}.multiarray.scalar") for core in ("core", "_core")),
    *(type(np.dtype(kind)) for kind in ("f8", "f4", "i8", "i4")),
]

Weights = dict[str, torch.Tensor]


def load_checkpoint(path: Path, build: Callable[[int], nn.Module], architecture: str) -> tuple[nn.Module, int]:
    """Build the architecture for as many classes as the checkpoint has, and load every weight."""
    probe = build(PROBE_CLASSES).state_dict()
    weights = _find_network(_read_weights(path), probe, path)
    heads = [name for name, tensor in probe.items() if tensor.shape[:1] == (PROBE_CLASSES,) and name in weights]
    n_classes = len(weights[heads[-1]]) if heads else PROBE_CLASSES
    fit_to_weights(model := build(n_classes), weights)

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


def _read_weights(path: Path) -> Weights:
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

    for _ in range(MOST_NESTING):
        if isinstance(content, Mapping):
            content = next((content[key] for key in WRAPPERS if isinstance(content.get(key), Mapping)), content)
    if _is_state_dict(content):
        return dict(content)
    # Under a name of its own, which then counts as a prefix.
    inner = content.items() if isinstance(content, Mapping) else ()
    if not (weights := {f"{key}.{name}": each[name] for key, each in inner if _is_state_dict(each) for name in each}):
        raise InputError(f"{path} holds no state dict. Save it with torch.save(model.state_dict(), path).")
    return weights


def _is_state_dict(content: Any) -> bool:
    return isinstance(content, Mapping) and all(
        isinstance(name, str) and isinstance(value, torch.Tensor) for name, value in content.items()
    )


def _find_network(weights: Weights, probe: Weights, path: Path) -> Weights:
    """The architecture's weights under their own names, whatever holds the network and lies beside it."""
    weights = {without_wrappers(name): tensor for name, tensor in weights.items()}
    own = {without_wrappers(name): name for name in probe}
    first = next(iter(own))
    prefixes = (name.removesuffix(first) for name in weights if f".{name}".endswith(f".{first}"))
    found = {
        prefix: {own[name]: weights[prefix + name] for name in own if prefix + name in weights} for prefix in prefixes
    }
    most = max(map(len, found.values()), default=0)
    if 2 * most < len(own):
        return weights  # of another architecture
    networks = {prefix: network for prefix, network in found.items() if len(network) == most}
    # A teacher may have its student's names, but other shapes.
    fitting = {prefix: network for prefix, network in networks.items() if _has_shapes(network, probe)}
    prefix = _choose_network(fitting or networks, path)
    others = tuple(other for other in networks if not prefix.startswith(other))

    network, beside = {}, []
    for name, tensor in weights.items():
        rest = name.removeprefix(prefix)
        if name.startswith(prefix) and rest in own:
            network[own[rest]] = tensor
        elif name.startswith(others) or NO_LAYER.match(rest) or AVERAGED.search(rest.partition(".")[0]):
            continue
        elif name.startswith(prefix):
            network[rest] = tensor
        elif tensor.ndim > 1 and tensor.is_floating_point():
            beside.append(name)
    if beside:
        raise InputError(
            f"{path} holds {list_some(beside, 2)} beside the network under '{prefix}'. If the classifier needs those, "
            "load it in Python and use eacp.Predictor; if not, save the network's own state dict."
        )
    return network


def _has_shapes(network: Weights, probe: Weights) -> bool:
    sizes = (pair for name in network for pair in zip(network[name].shape, probe[name].shape, strict=False))
    return all(wanted in (size, PROBE_CLASSES) for size, wanted in sizes)


def _choose_network(networks: dict[str, Weights], path: Path) -> str:
    trained = [prefix for prefix in networks if not AVERAGED.search(prefix)] or list(networks)
    chosen, *rivals = sorted(filter(USUAL_PREFIX.fullmatch, trained), key=len)[:1] or trained
    if not all(all(map(torch.equal, networks[chosen].values(), networks[rival].values())) for rival in rivals):
        raise InputError(
            f"{path} holds several networks, under {list_some([repr(prefix) for prefix in trained])}. "
            "Save the state dict of the one that you want as a file of its own."
        )
    if len(networks) > 1:
        logger.info("%s holds %d networks: the one with the prefix '%s' is used", path, len(networks), chosen)
    return chosen
