"""A copy of a model that runs on its own weights, however the model was wrapped or patched.

``copy.deepcopy`` alone fails on a kept activation or a lock. It also shares functions, so that a replaced ``forward``
or a hook goes on running the original. Its memo is filled beforehand with what to use in those places.
"""

import copy
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DataParallel, DistributedDataParallel

from eacp.errors import InputError, explain

CONTAINERS = (list, tuple, set, frozenset, dict)
# What those wrappers put into the names of the weights.
WRAPPER_PARTS = ("module", "_orig_mod")


# Without gradients, or a scripted model's copy stays tied to the original.
@torch.inference_mode(False)
@torch.no_grad()
def copy_model(model: nn.Module) -> nn.Module:
    """Without the wrappers of ``torch.compile``, ``DataParallel`` and ``DistributedDataParallel``."""
    try:
        return _Copier(model).run()
    except (MemoryError, torch.OutOfMemoryError):
        raise
    except Exception as error:  # the model's code is not ours
        raise InputError(
            f"Cannot copy the model ({explain(error)}). Remove what copy.deepcopy fails on, or pass its outputs to "
            "eacp.calibrate."
        ) from error


def without_wrappers(name: str) -> str:
    """A weight's name as it would be with no wrapper around any layer."""
    return ".".join(part for part in name.split(".") if part not in WRAPPER_PARTS)


def own_layers(model: nn.Module) -> dict[int, type]:
    """What ``refusing_original`` needs to know a model by, without keeping it alive."""
    return {id(layer): type(layer) for layer in model.modules() if layer._parameters or layer._buffers}


@contextmanager
def refusing_original(layers: dict[int, type], twin: nn.Module, *, adapts: bool) -> Iterator[None]:
    """Stop a copy that still reaches the original by a way that cannot be seen, before it does harm."""
    ours = set(map(id, twin.modules()))

    def check(layer: nn.Module, arguments: Any) -> None:
        if layers.get(id(layer)) is type(layer) and id(layer) not in ours and (adapts or layer.training):
            raise InputError(
                f"A copy of this model still runs the original's {type(layer).__name__}, through a global variable "
                "or a function that was put in place of its forward. Pass the model without that."
            )

    with nn.modules.module.register_module_forward_pre_hook(check):
        yield


class _Copier:
    def __init__(self, model: nn.Module) -> None:
        self.model = model
        self.memo: dict[int, Any] = {}
        self.found: dict[int, Any] = {}
        holders: dict[int, list[int]] = defaultdict(list)
        waiting: list[Any] = [model]
        while waiting:
            if id(value := waiting.pop()) not in self.found:
                self.found[id(value)] = value
                for part in _parts(value):
                    holders[id(part)].append(id(value))
                    waiting.append(part)
        # The model's layers and weights, and all that leads to one.
        self.tied: set[int] = set()
        waiting = [*map(id, (*model.modules(), *model.parameters(), *model.buffers()))]
        while waiting:
            if (key := waiting.pop()) not in self.tied:
                self.tied.add(key)
                waiting += holders[key]

    def run(self) -> nn.Module:
        for key, value in self.found.items():
            if isinstance(value, Tensor) and not value.is_leaf:
                self.memo[key] = value.detach().clone()
        # Functions and the model refer to each other, so the functions start empty.
        unfinished = [self._begin(value) for key, value in self.found.items() if key in self.tied]
        self._copy_or_share(self.model, set())
        for layer in reversed(self.found.values()):
            if (inner := _wrapped_model(layer)) is not None and id(layer) in self.tied:
                self._unwrap(layer, inner)
        twin: nn.Module = self._twin(self.model)
        for finish in filter(None, unfinished):
            finish()
        return twin

    def _twin(self, value: Any) -> Any:
        return copy.deepcopy(value, self.memo) if id(value) in self.tied else value

    def _copy_or_share(self, holder: Any, seen: set[int]) -> None:
        """What cannot be copied, such as a lock or an open file, is shared."""
        for part in _parts(holder):
            if id(part) in seen or isinstance(part, Tensor):
                continue
            seen.add(id(part))
            if id(part) in self.tied or (not isinstance(holder, FunctionType) and _is_made_of_parts(part)):
                self._copy_or_share(part, seen)
            elif not isinstance(holder, FunctionType):
                known = len(self.memo)
                try:
                    copy.deepcopy(part, self.memo)
                except Exception:
                    while len(self.memo) > known:  # half-made copies
                        self.memo.popitem()
                    self.memo[id(part)] = part

    def _unwrap(self, wrapper: nn.Module, inner: nn.Module) -> None:
        twin = self.memo[id(wrapper)] = self._twin(inner)
        if wrapper is not self.model and "module" in wrapper._modules and not hasattr(twin, "module"):
            vars(twin)["module"] = twin  # the layer above may reach through the wrapper
        for key, hook in reversed(wrapper._forward_pre_hooks.items()):
            with_kwargs = key in wrapper._forward_pre_hooks_with_kwargs
            twin.register_forward_pre_hook(self._twin(hook), prepend=True, with_kwargs=with_kwargs)
        for key, hook in wrapper._forward_hooks.items():
            twin.register_forward_hook(self._twin(hook), with_kwargs=key in wrapper._forward_hooks_with_kwargs)

    def _begin(self, value: Any) -> Callable[[], None] | None:
        """Put an empty stand-in for a function into the memo, and return what fills it."""
        is_method = isinstance(value, MethodType) and id(value.__func__) in self.tied
        if is_method or _uncompiled(value):
            # A method cannot be made before its object, but a partial can be told both later.
            target, *bound = (value.__func__, value.__self__) if is_method else (_uncompiled(value),)
            call: Any = self.memo.setdefault(id(value), partial(print))
            return lambda: call.__setstate__((self._twin(target), tuple(map(self._twin, bound)), {}, None))
        if not isinstance(value, FunctionType):
            return None
        cells = [CellType() if self.tied.intersection(map(id, _held(cell))) else cell for cell in _cells(value)]
        named = {name: part for name, part in _globals_called(value).items() if id(part) in self.tied}
        scope = dict(value.__globals__) if named else value.__globals__
        twin = self.memo[id(value)] = FunctionType(value.__code__, scope, value.__name__, None, tuple(cells))

        def finish() -> None:
            for new, old in zip(cells, _cells(value), strict=True):
                if new is not old:
                    new.cell_contents = self._twin(old.cell_contents)
            scope.update({name: self._twin(part) for name, part in named.items()})
            twin.__defaults__ = value.__defaults__ and tuple(map(self._twin, value.__defaults__))
            twin.__kwdefaults__ = {name: self._twin(part) for name, part in (value.__kwdefaults__ or {}).items()}
            vars(twin).update({name: self._twin(part) for name, part in vars(value).items()})

        return finish


def _wrapped_model(layer: Any) -> nn.Module | None:
    """A wrapper that has been given a forward of its own does more than wrap."""
    # Importing it takes seconds, and nothing is compiled without it.
    dynamo = sys.modules.get("torch._dynamo.eval_frame")
    if dynamo and isinstance(layer, dynamo.OptimizedModule):
        return layer.get_submodule("_orig_mod") if _is_compiled(layer.forward) else None
    forward = getattr(layer.forward, "__func__", None) if isinstance(layer, nn.Module) else None
    return layer.module if forward in (DataParallel.forward, DistributedDataParallel.forward) else None


def _is_compiled(function: Any) -> bool:
    return _uncompiled(function) is not None


def _uncompiled(value: Any) -> Any:
    if not isinstance(value, FunctionType):
        return None
    # The id tells torch.compile's own function from one that functools.wraps made to look like it.
    if "_torchdynamo_wrapper_id" in vars(value):
        is_compiled = vars(value)["_torchdynamo_wrapper_id"] == id(value)
    else:  # an older torch sets none
        is_compiled = value.__globals__.get("__name__") == "torch._dynamo.eval_frame"
    return vars(value).get("_torchdynamo_orig_callable") if is_compiled else None


def _is_made_of_parts(value: Any) -> bool:
    return isinstance(value, (*CONTAINERS, nn.Module))


def _parts(value: Any) -> list[Any]:
    """What an object refers to, as far as that could lead to a layer, or be impossible to copy."""
    parts: Iterable[Any] = ()
    if isinstance(value, Tensor | type | ModuleType | torch.jit.ScriptModule):
        pass
    elif isinstance(value, CONTAINERS):
        parts = value.values() if isinstance(value, dict) else value
    elif (inner := _wrapped_model(value)) is not None:
        parts = [inner, value._forward_pre_hooks, value._forward_hooks]
    elif _is_compiled(value):
        parts = [_uncompiled(value)]
    elif isinstance(value, FunctionType):
        parts = [part for cell in _cells(value) for part in _held(cell)]
        parts += [*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values(), *_globals_called(value).values()]
    elif isinstance(value, MethodType):
        parts = [value.__func__, value.__self__]
    elif isinstance(value, partial):
        parts = [value.func, *value.args, *value.keywords.values(), *vars(value).values()]
    else:
        with suppress(Exception):
            parts = vars(value).values()
            if isinstance(value, nn.Module):  # it may leave something out, as Lightning does its trainer
                parts = value.__getstate__().values()
    return [part for part in parts if type(part) not in (type(None), bool, int, float, str, bytes)]


def _cells(function: FunctionType) -> tuple[CellType, ...]:
    return function.__closure__ or ()


def _held(cell: CellType) -> list[Any]:
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def _globals_called(function: FunctionType) -> dict[str, Any]:
    """In a script or a notebook, the forward that a new one wraps is a global. A library's are left out."""

    def names(code: CodeType) -> list[str]:
        inner = (name for constant in code.co_consts if isinstance(constant, CodeType) for name in names(constant))
        return [*code.co_names, *inner]

    scope = function.__globals__
    return {
        name: value
        for name in names(function.__code__)
        if callable(value := scope.get(name))
        and not (isinstance(value, FunctionType) and value.__globals__ is not scope and not value.__closure__)
    }
