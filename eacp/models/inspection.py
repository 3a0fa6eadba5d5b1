"""What can be read off any model without running it: its norms, its classifier and its fingerprint."""

import hashlib

from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm


def batch_norm_layers(model: nn.Module) -> list[_BatchNorm]:
    return [layer for layer in model.modules() if isinstance(layer, _BatchNorm)]


def norm_layers(model: nn.Module) -> dict[str, nn.Module]:
    """The batch, layer and group norms that have a scale to train, by name."""
    kinds = (_BatchNorm, nn.LayerNorm, nn.GroupNorm)
    return {
        name: layer for name, layer in model.named_modules() if isinstance(layer, kinds) and layer.weight is not None
    }


def is_transformer(model: nn.Module) -> bool:
    """Attention among layer norms. ConvNeXt has only the norms, and some ResNets have attention among batch norms."""
    norms = norm_layers(model).values()
    has_attention = any("Attention" in type(layer).__name__ for layer in model.modules())
    return has_attention and 2 * sum(isinstance(norm, nn.LayerNorm) for norm in norms) > len(norms)


def classifier_layer(model: nn.Module) -> nn.Module | None:
    """The layer whose input is the penultimate features."""
    heads = [layer for layer in model.modules() if isinstance(layer, nn.Linear | nn.Conv2d)]
    return heads[-1] if heads else None


def fingerprint(model: nn.Module) -> str:
    """Tells one set of weights from another, whichever file or wrapper they came in."""
    digest = hashlib.sha256()
    for tensor in model.state_dict().values():
        # The whole numbers among them are counters, which change no output.
        if isinstance(tensor, Tensor) and (tensor.is_floating_point() or tensor.is_quantized):
            values = tensor.dequantize() if tensor.is_quantized else tensor.detach().float()
            digest.update(values.to_dense().cpu().contiguous().numpy().tobytes())
    return digest.hexdigest()
