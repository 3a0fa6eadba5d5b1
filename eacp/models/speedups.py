"""Rearrange a network so that it gives the same outputs sooner."""

import copy
import logging
from collections import Counter
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.fusion import fuse_conv_bn_weights

from eacp.models.logits import find_logits
from eacp.models.network import DTYPES

logger = logging.getLogger(__name__)

# As a share of the largest logit. Rounding stays far below it, and a wrong fold goes far above.
TOLERANCE = 1e-4


@torch.no_grad()
def sped_up(model: nn.Module, size: tuple[int, int], device: str, *, frozen: bool) -> nn.Module:
    """With its channels last and, if frozen, its batch norms folded into the convolutions before them.

    No one can tell from outside what a model's code assumes, so each change is kept only if trial images bear it out.
    """
    if sum(isinstance(layer, nn.Conv2d) for layer in model.modules()) < 2:
        return model
    # Two, as a batch of one fits any layout.
    trial = torch.randn(2, 3, *size, generator=torch.Generator().manual_seed(0))
    output, pairs = _trace(model.eval(), trial)
    wanted = find_logits(output, len(trial))
    # Apple's GPUs gain nothing from the layout, and some of their gradients fail in it.
    changes = [(True, True), (False, True), (True, False)] if device != "mps" else [(True, False)]
    for fold, reorder in changes:
        if fold and not (frozen and pairs):
            continue
        try:
            changed = _changed(model, pairs if fold else [], reorder)
            if (_try(changed, trial, backward=not frozen) - wanted).abs().max() <= TOLERANCE * wanted.abs().max():
                return changed
        except Exception:  # the model's code is not ours
            logger.debug("The model does not run with fold=%s, channels last=%s", fold, reorder, exc_info=True)
    return model


def reduce_matrices(model: nn.Module, precision: str) -> nn.Module:
    """Round the linear layers once, in place. Autocast does it in every call, which shows on short texts."""
    for layer in model.modules():
        if type(layer) is nn.Linear and precision != "fp32":
            layer.weight = nn.Parameter(layer.weight.detach().to(DTYPES[precision]))
    return model


def _try(model: nn.Module, trial: Tensor, *, backward: bool) -> Tensor:
    with torch.set_grad_enabled(backward):
        inputs = trial.clone().requires_grad_(backward)
        logits = find_logits(model(inputs), len(trial))
        if backward:
            torch.autograd.grad(logits.sum(), inputs)
    return logits


def _trace(model: nn.Module, trial: Tensor) -> tuple[Any, list[tuple[str, str]]]:
    """The output, and the names of each convolution and the batch norm that takes its result."""
    # Exact types only: a subclass may standardise its weights, or add an activation.
    names = {layer: name for name, layer in model.named_modules() if type(layer) in (nn.Conv2d, nn.BatchNorm2d)}
    calls: list[tuple[nn.Module, Tensor, Tensor]] = []
    with ExitStack() as hooks:
        for layer in names:
            hooks.enter_context(layer.register_forward_hook(lambda it, given, made: calls.append((it, *given, made))))
        output = model(trial)
    counts = Counter(layer for layer, *_ in calls)
    once = [call for call in calls if len(call) == 3 and counts[call[0]] == 1]
    makers = {id(made): layer for layer, _, made in once if isinstance(layer, nn.Conv2d)}
    return output, [
        (names[makers[id(given)]], names[layer])
        for layer, given, _ in once
        if isinstance(layer, nn.BatchNorm2d) and layer.running_mean is not None and id(given) in makers
    ]


def _changed(model: nn.Module, pairs: list[tuple[str, str]], reorder: bool) -> nn.Module:
    model = copy.deepcopy(model)
    for names in pairs:
        conv, norm = map(model.get_submodule, names)
        statistics: tuple[Any, ...] = (norm.running_mean, norm.running_var, norm.eps, norm.weight, norm.bias)
        conv.weight, conv.bias = fuse_conv_bn_weights(conv.weight, conv.bias, *statistics)  # type: ignore[arg-type]
        model.set_submodule(names[1], nn.Identity())
    for layer in model.modules():
        if reorder and isinstance(layer, nn.Conv2d):
            # A convolution's output takes the layout of its weights.
            layer.weight.data = layer.weight.data.contiguous(memory_format=torch.channels_last)
    return model
