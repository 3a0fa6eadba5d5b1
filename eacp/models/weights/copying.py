"""A copy of a model that runs on its own weights, or else a refusal.

``copy.deepcopy`` shares functions, so a hook or a replaced ``forward`` that holds a layer goes on using the original's.
"""

import copy
import gc
import sys
from collections.abc import Iterator
from types import FrameType, FunctionType, ModuleType
from typing import Any
from weakref import WeakKeyDictionary, WeakValueDictionary

import torch
from torch import Tensor, nn
from torch.nn.parallel import DataParallel, DistributedDataParallel
from torch.overrides import TorchFunctionMode

from eacp.errors import InputError, explain

# What the wrappers put into the names of the weights.
WRAPPER_PARTS = ("module", "_orig_mod")
TIED = (
    "A copy of this model would still run on the original's weights, as a hook, a replaced forward or a global "
    "variable refers to them. Remove that (del model.forward undoes a replacement), or make it a method of the "
    "model's class that goes through self."
)

# For each copy, the weights by id of all that it descends from. Neither is kept alive by this.
_ancestral: WeakKeyDictionary[nn.Module, WeakValueDictionary[int, Tensor]] = WeakKeyDictionary()


# Without gradients, or a scripted model's copy stays tied to the original.
@torch.inference_mode(False)
@torch.no_grad()
def copy_model(model: nn.Module) -> nn.Module:
    """Without the wrappers of ``torch.compile``, ``DataParallel`` and ``DistributedDataParallel``."""
    try:
        twin = _deep_copy(model)
    except (MemoryError, torch.OutOfMemoryError, InputError):
        raise
    except Exception as error:  # the model's code is not ours
        raise InputError(
            f"Cannot copy the model ({explain(error)}). Remove what copy.deepcopy fails on, or pass its outputs to "
            "eacp.calibrate."
        ) from error
    weights = {id(weight): weight for weight in (*model.parameters(), *model.buffers())}
    originals = {*weights, *map(id, model.modules())}
    if any(id(part) in originals for part in _reachable(twin)):
        raise InputError(TIED)
    _ancestral[twin] = WeakValueDictionary({**_ancestral.get(model, {}), **weights})
    return twin


class RefusingOriginal(TorchFunctionMode):
    """Around a first run of a copy: stops it before it uses an original's weight that it reaches through a global."""

    def __init__(self, twin: nn.Module) -> None:
        super().__init__()
        self._forbidden = _ancestral[twin]

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        for given in (*arguments, *(options or {}).values()):
            if any(id(each) in self._forbidden for each in (given if isinstance(given, list | tuple) else [given])):
                raise InputError(TIED)
        return function(*arguments, **options or {})


def without_wrappers(name: str) -> str:
    """A weight's name as it would be with no wrapper around any layer."""
    return ".".join(part for part in name.split(".") if part not in WRAPPER_PARTS)


def _deep_copy(model: nn.Module) -> nn.Module:
    # Torch copies no tensor that a graph leads to, such as a pruned weight or a kept activation.
    tensors = (part for part in _reachable(model) if issubclass(type(part), Tensor))
    memo: dict[int, Any] = {id(tensor): tensor.detach().clone() for tensor in tensors if not tensor.is_leaf}
    for layer in reversed(list(model.modules())):  # the innermost first
        if (inner := _wrapped_by(layer)) is None:
            continue
        if layer._forward_hooks or layer._forward_pre_hooks:
            raise InputError(f"The copy leaves out {type(layer).__name__}, so put its hooks on the model inside it.")
        twin = memo[id(layer)] = copy.deepcopy(inner, memo)
        if layer is not model and "module" in layer._modules and not hasattr(twin, "module"):
            vars(twin)["module"] = twin  # the layer above may reach through the wrapper
    return copy.deepcopy(model, memo)


def _wrapped_by(layer: nn.Module) -> nn.Module | None:
    """A wrapper that has been given a forward of its own does more than wrap."""
    # Importing it takes seconds, and nothing is compiled without it.
    dynamo = sys.modules.get("torch._dynamo.eval_frame")
    if dynamo and isinstance(layer, dynamo.OptimizedModule):
        if getattr(layer.forward, "__globals__", None) is not vars(dynamo):  # which deepcopy would drop in silence
            raise InputError("The forward of a compiled model was replaced. Replace that of the model inside it.")
        return nn.Module.get_submodule(layer, "_orig_mod")
    is_parallel = getattr(layer.forward, "__func__", None) in (DataParallel.forward, DistributedDataParallel.forward)
    return layer.get_submodule("module") if is_parallel else None


def _reachable(model: nn.Module) -> Iterator[Any]:
    """All that it holds, also in its functions' closures and defaults, but not by way of a class or a global."""
    found: dict[int, Any] = {}
    waiting: list[Any] = [model]
    while waiting:
        if id(part := waiting.pop()) not in found:
            found[id(part)] = part
            yield part
            if type(part) is FunctionType:
                waiting += [part.__closure__, part.__defaults__, part.__kwdefaults__]
            elif not issubclass(type(part), Tensor | type | ModuleType | FrameType):
                waiting += gc.get_referents(part)
