"""Set a model up so that only its normalisation adapts."""

import re
from collections import defaultdict
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from eacp.models.inspection import batch_norm_layers, norm_layers
from eacp.models.speed.norm_training import Stem, guard_group_norms

FEWEST_STAGES = 3


def use_batch_statistics(model: nn.Module, blend: float | None) -> None:
    """Give each batch's statistics this weight against the stored ones; None is 1. Dropout and the like stay off."""
    stems = {stem.norm: stem for stem in model.modules() if isinstance(stem, Stem)}
    for layer in batch_norm_layers(model):
        if layer in stems:
            stems[layer].blend = 1 if blend is None else blend
        elif blend in (None, 1):
            layer.track_running_stats = False
            layer.register_forward_pre_hook(_choose_statistics)
        elif blend and layer.running_mean is not None:
            layer.register_forward_pre_hook(partial(_blend_statistics, blend))


def _has_variance(inputs: Tensor) -> bool:
    """One value for each channel has none, so such a batch takes the stored statistics."""
    return inputs.numel() > inputs.shape[1]


def _choose_statistics(layer: nn.Module, arguments: tuple[Any, ...]) -> None:
    layer.training = _has_variance(arguments[0])


def _blend_statistics(blend: float, layer: Any, arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """Move the inputs so that the stored statistics normalise them as the blended ones would.

    The layer itself stays as it is, whatever its class adds, and gradients flow through the statistics.
    """
    inputs, *rest = arguments
    if not _has_variance(inputs):
        return arguments
    values, others = inputs.float(), [0, *range(2, inputs.ndim)]
    batch_mean = values.mean(others, keepdim=True)
    centred = values - batch_mean
    batch_variance = centred.square().mean(others, keepdim=True)
    mean, variance = (stored.float().view_as(batch_mean) for stored in (layer.running_mean, layer.running_var))
    scale = ((variance + layer.eps) / (variance.lerp(batch_variance, blend) + layer.eps)).sqrt()
    shift = mean + (1 - blend) * (batch_mean - mean) * scale
    return torch.addcmul(shift, centred, scale).to(inputs.dtype), *rest


def train_norm_parameters(model: nn.Module, *, spare_top: bool = False) -> dict[str, nn.Parameter]:
    """Unfreeze the scale and shift of every norm layer, or of those below the top, and return them by name."""
    layers = norm_layers(model)
    parameters = {
        f"{layer_name}.{name}": parameter
        for layer_name in (_below_top(list(layers)) if spare_top else layers)
        for name, parameter in layers[layer_name].named_parameters(recurse=False)
    }
    for parameter in parameters.values():
        parameter.requires_grad_(True)
    guard_group_norms(model)
    return parameters


def _below_top(names: list[str]) -> list[str]:
    """The top is the last quarter of the stages or blocks, and all that follows. A lone norm is not the top."""
    stages = _stages(names)
    first_of_top = stages[-max(1, len(stages) // 4)][0]
    return names[: max(1, names.index(first_of_top))]


def _stages(names: list[str]) -> list[list[str]]:
    """The norms of each numbered part, as in layer1 to layer4, or blocks.0 to blocks.11.

    Of all such series, it is the outermost that holds most of the norms. Without one, each norm is a stage.
    """
    series: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name in names:
        for number in re.finditer(r"\d+(?=\.|$)", name):
            series[name[: number.start()]][number[0]].append(name)
    for prefix in sorted(series, key=len):
        stages = list(series[prefix].values())
        if len(stages) >= FEWEST_STAGES and 2 * sum(map(len, stages)) > len(names):
            return stages
    return [[name] for name in names]
