"""Rearrange a network so that it gives the same outputs sooner."""

import copy
import logging
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_weights

from eacp.models.inspection import norm_layers
from eacp.models.logits import find_logits
from eacp.models.network import DTYPES
from eacp.models.speed.norm_training import Stem, guard_group_norms, keep_less
from eacp.models.speed.winograd import tile_convolutions

logger = logging.getLogger(__name__)

# As a share of the largest logit. Rounding stays far below it, and a wrong fold goes far above.
TOLERANCE = 1e-4
STEM_LAYERS = (nn.Conv2d, nn.BatchNorm2d, nn.ReLU, nn.MaxPool2d)


Change = Callable[[nn.Module], None]


class _Call(NamedTuple):
    name: str
    layer: Any
    given: Tensor
    made: Tensor


@torch.no_grad()
def sped_up(model: nn.Module, size: tuple[int, int], device: str, *, frozen: bool) -> nn.Module:
    """With its channels last, and its batch norms folded away if it is frozen, or else made lean for training them.

    No one can tell from outside what a model's code assumes, so each change is kept only if trial images bear it out.
    """
    if sum(isinstance(layer, nn.Conv2d) for layer in model.modules()) < 2:
        return model
    # Two, as a batch of one fits any layout.
    trial = torch.randn(2, 3, *size, generator=torch.Generator().manual_seed(0))
    output, calls = _trace(model.eval(), trial)
    wanted = find_logits(output, len(trial))
    # Apple's GPUs gain nothing from the layout, and some of their gradients fail in it.
    changes: list[Change] = [] if device.startswith("mps") else [_put_channels_last]
    if frozen and (pairs := _find_pairs(calls)):
        changes.insert(0, partial(_fold, pairs))  # first, as it makes new weights
    if not frozen and device.startswith("cpu"):
        changes += [keep_less, *([partial(_pool_first, *stem)] if (stem := _find_stem(calls, trial)) else [])]
        # Wider instructions speed up a plain convolution more than they do the tiles.
        if torch.backends.cpu.get_cpu_capability() == "AVX2":
            changes.append(tile_convolutions)
    del calls
    for chosen in (some for count in range(len(changes), 0, -1) for some in combinations(changes, count)):
        try:
            changed = copy.deepcopy(model).requires_grad_(False)
            for change in chosen:
                change(changed)
            if (_try(changed, trial, backward=not frozen) - wanted).abs().max() <= TOLERANCE * wanted.abs().max():
                return changed
        except Exception:  # the model's code is not ours
            logger.debug("The model does not run after %s", chosen, exc_info=True)
    return model


def reduce_matrices(model: nn.Module, precision: str) -> nn.Module:
    """Round the linear layers once, in place. Autocast does it in every call, which shows on short texts."""
    for layer in model.modules():
        if type(layer) is nn.Linear and precision != "fp32":
            layer.weight = nn.Parameter(layer.weight.detach().to(DTYPES[precision]))
    return model


def _try(model: nn.Module, trial: Tensor, *, backward: bool) -> Tensor:
    scales: list[Any] = [layer.weight for layer in norm_layers(model).values()] if backward else []
    if scales:
        guard_group_norms(model)
    with torch.set_grad_enabled(backward):
        for scale in scales:
            scale.requires_grad_(True)
        logits = find_logits(model(trial.clone()), len(trial))
        if scales:
            torch.autograd.grad(logits.sum(), scales, allow_unused=True)
    return logits


def _trace(model: nn.Module, trial: Tensor) -> tuple[Any, list[_Call]]:
    """The output, and the calls of those layers that are called once."""
    # Exact types only: a subclass may standardise its weights, or add an activation.
    names = {layer: name for name, layer in model.named_modules() if type(layer) in STEM_LAYERS}
    calls: list[tuple[Any, ...]] = []
    with ExitStack() as hooks:
        for layer in names:
            hooks.enter_context(layer.register_forward_hook(lambda it, given, made: calls.append((it, *given, made))))
        output = model(trial)
    counts = Counter(layer for layer, *_ in calls)
    return output, [_Call(names[call[0]], *call) for call in calls if len(call) == 3 and counts[call[0]] == 1]


def _find_pairs(calls: list[_Call]) -> list[tuple[str, str]]:
    """The names of each convolution and the batch norm that takes its result."""
    makers = {id(call.made): call.name for call in calls if isinstance(call.layer, nn.Conv2d)}
    return [
        (makers[id(given)], name)
        for name, layer, given, _ in calls
        if isinstance(layer, nn.BatchNorm2d) and layer.running_mean is not None and id(given) in makers
    ]


def _find_stem(calls: list[_Call], trial: Tensor) -> tuple[str, str, str] | None:
    """The names of the convolution, batch norm and pooling, if the model begins as a ResNet does."""
    first = calls[: len(STEM_LAYERS)]
    if tuple(type(call.layer) for call in first) != STEM_LAYERS:
        return None
    conv, norm, _, pool = first
    is_chain = conv.given is trial and all(later.given is earlier.made for earlier, later in pairwise(first))
    # The trial cannot show these: it uses the stored statistics, and compares no gradients.
    is_untouched = conv.made._version == 0 and conv.made.shape[-1] > 1
    is_usual = norm.layer.affine and norm.layer.weight.all() and norm.layer.running_mean is not None
    return (conv.name, norm.name, pool.name) if is_chain and is_untouched and is_usual else None


def _fold(pairs: list[tuple[str, str]], model: nn.Module) -> None:
    for names in pairs:
        conv, norm = map(model.get_submodule, names)
        statistics: tuple[Any, ...] = (norm.running_mean, norm.running_var, norm.eps, norm.weight, norm.bias)
        conv.weight, conv.bias = fuse_conv_bn_weights(conv.weight, conv.bias, *statistics)  # type: ignore[arg-type]
        model.set_submodule(names[1], nn.Identity())


def _put_channels_last(model: nn.Module) -> None:
    for layer in model.modules():
        if isinstance(layer, nn.Conv2d):
            # A convolution's output takes the layout of its weights.
            layer.weight.data = layer.weight.data.contiguous(memory_format=torch.channels_last)


def _pool_first(conv: str, norm: str, pool: str, model: nn.Module) -> None:
    model.set_submodule(conv, Stem(*map(model.get_submodule, (conv, norm, pool))))
    model.set_submodule(pool, nn.Identity())
