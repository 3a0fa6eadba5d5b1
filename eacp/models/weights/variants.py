"""What a library builds in another way for its published weights than for a model that starts from nothing.

Some of it shows in the weights' names and shapes. The rest are settings, which no weight tells of.
"""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from eacp.models.inspection import batch_norm_layers

# Inception's and GoogLeNet's, which serve in training only.
SIDE_HEADS = {"AuxLogits": "fc", "aux1": "fc2", "aux2": "fc2"}


def fit_to_weights(model: Any, weights: Mapping[str, Tensor]) -> None:
    """Give a model of torchvision's the side heads, and a vision transformer the image size, that its weights have."""
    if not type(model).__module__.startswith("torchvision."):
        return
    for name, last in SIDE_HEADS.items():
        if (head := getattr(model, name, None)) is None:
            continue
        if not any(key.startswith(f"{name}.") for key in weights):
            model.aux_logits = False
            setattr(model, name, None)
        elif (bias := weights.get(f"{name}.{last}.bias")) is not None:  # fine-tuning often leaves it at 1,000 classes
            setattr(head, last, nn.Linear(getattr(head, last).in_features, bias.numel()))
    if hasattr(model, "seq_length") and (places := weights.get("encoder.pos_embedding")) is not None:
        side = math.isqrt(places.numel() // model.hidden_dim)
        model.image_size, model.seq_length = side * model.patch_size, side**2 + 1
        model.encoder.pos_embedding = nn.Parameter(torch.empty(1, model.seq_length, model.hidden_dim))


def settings_to_keep(model: nn.Module, built: nn.Module) -> dict[str, Any]:
    """Those that make the built model like this one."""
    settings: dict[str, Any] = {}
    if isinstance(switch := getattr(model, "transform_input", None), bool):
        settings["transform_input"] = switch
    ours, theirs = ({layer.eps for layer in batch_norm_layers(each)} for each in (model, built))
    if len(ours) == 1 and ours != theirs:
        settings["batch_norm_eps"] = ours.pop()
    return settings


def apply_settings(model: Any, *, transform_input: bool | None = None, batch_norm_eps: float | None = None) -> None:
    if transform_input is not None:
        if not isinstance(transform_input, bool):
            raise TypeError("transform_input must be true or false")
        model.transform_input = transform_input
    if batch_norm_eps is not None:
        for layer in batch_norm_layers(model):
            layer.eps = float(batch_norm_eps)
