"""Find the layers of interest in any model."""

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm


def batch_norm_layers(model: nn.Module) -> list[_BatchNorm]:
    return [layer for layer in model.modules() if isinstance(layer, _BatchNorm)]


def norm_layers(model: nn.Module) -> dict[str, nn.Module]:
    """The batch, layer and group norms that have a scale to train, by name."""
    kinds = (_BatchNorm, nn.LayerNorm, nn.GroupNorm)
    return {
        name: layer for name, layer in model.named_modules() if isinstance(layer, kinds) and layer.weight is not None
    }


def classifier_layer(model: nn.Module) -> nn.Module | None:
    """The layer whose input is the penultimate features."""
    heads = [layer for layer in model.modules() if isinstance(layer, nn.Linear | nn.Conv2d)]
    return heads[-1] if heads else None
