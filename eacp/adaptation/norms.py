"""Set a model up so that only its normalisation adapts."""

from typing import Any

from torch import nn

from eacp.errors import InputError
from eacp.models.layers import batch_norm_layers, norm_layers


def check_layers(model: nn.Module, adapter: str, needs: str) -> None:
    if needs == "batch norm" and not batch_norm_layers(model):
        raise InputError(f"This model has no batch norm, so '{adapter}' would change nothing. Use tent or eta.")
    if needs == "norm" and not norm_layers(model):
        raise InputError("This model has no batch, layer or group norm to adapt (TorchScript hides them). Use ecp2.")


def use_batch_statistics(model: nn.Module) -> None:
    """Normalise each batch by its own statistics. Dropout and the like stay off."""
    for layer in batch_norm_layers(model):
        layer.track_running_stats = False
        layer.register_forward_pre_hook(_choose_statistics)


def _choose_statistics(layer: nn.Module, arguments: tuple[Any, ...]) -> None:
    # One value for each channel has no variance, so such a batch takes the stored statistics.
    layer.training = arguments[0].numel() > arguments[0].shape[1]


def train_norm_parameters(model: nn.Module) -> dict[str, nn.Parameter]:
    """Unfreeze the scale and shift of every norm layer, and return them by name."""
    parameters = {
        f"{layer_name}.{name}": parameter
        for layer_name, layer in norm_layers(model).items()
        for name, parameter in layer.named_parameters(recurse=False)
    }
    for parameter in parameters.values():
        parameter.requires_grad_(True)
    return parameters
