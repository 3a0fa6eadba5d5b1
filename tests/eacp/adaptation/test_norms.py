import re

import pytest
import timm
import torch
from torch import nn
from torchvision import models

from eacp.adaptation.norms import train_norm_parameters, use_batch_statistics


def resnet_in_a_wrapper():
    return nn.Sequential(models.resnet18(), nn.BatchNorm1d(1000))


def transformers_model(kind):
    transformers = pytest.importorskip("transformers")
    return transformers.AutoModelForImageClassification.from_config(transformers.AutoConfig.for_model(kind))


def unnumbered():
    return nn.ModuleDict({name: nn.LayerNorm(2) for name in "abcdefgh"})


VIT_TOP = r"blocks\.(9|10|11)|norm"
TOPS = {
    "resnet50": (models.resnet50, "layer4"),
    "resnet152": (models.resnet152, "layer4"),
    "group norm": (lambda: timm.create_model("resnet50_gn"), "layer4"),
    "wrapped": (resnet_in_a_wrapper, "0.layer4|1"),
    "vit-b": (lambda: timm.create_model("vit_base_patch16_224"), VIT_TOP),
    "deit3-s": (lambda: timm.create_model("deit3_small_patch16_224"), VIT_TOP),
    "torchvision's vit-b": (models.vit_b_16, ".*layer_(9|10|11)|encoder.ln"),
    "transformers' vit-b": (lambda: transformers_model("vit"), r".*\.(9|10|11)|vit.layernorm"),
    "transformers' resnet": (lambda: transformers_model("resnet"), ".*stages.3"),
    "densenet": (models.densenet121, "features.(denseblock4|norm5)"),
    "convnext": (lambda: timm.create_model("convnext_tiny"), "stages.3|head"),
    "unnumbered": (unnumbered, "g|h"),
    "two norms": (lambda: nn.Sequential(nn.LayerNorm(2), nn.LayerNorm(2)), "1"),
    "one norm": (lambda: nn.Sequential(nn.LayerNorm(2)), "nothing"),
}


@pytest.mark.parametrize(("build", "top"), TOPS.values(), ids=TOPS)
def test_the_top_is_the_last_quarter_of_the_stages_and_what_follows(build, top):
    try:
        with torch.device("meta"):
            model = build().requires_grad_(False)
    except RuntimeError:  # an older timm needs real tensors
        model = build().requires_grad_(False)
    trained = set(train_norm_parameters(model, spare_top=True))
    assert trained == {name for name, parameter in model.named_parameters() if parameter.requires_grad}
    every = set(train_norm_parameters(model))
    assert every - trained == {name for name in every if re.match(rf"({top})\.", name)}


@pytest.mark.parametrize("blend", [0, 0.25, 0.999999])
@pytest.mark.parametrize("shape", [(9, 3), (9, 3, 5), (2, 3, 4, 5)])
def test_blend_weighs_the_statistics_and_passes_gradients_through_them(blend, shape):
    torch.manual_seed(0)
    layer = (torch.nn.BatchNorm2d if len(shape) == 4 else torch.nn.BatchNorm1d)(3).eval()
    stored = {name: torch.rand(3) + 0.5 for name in ("weight", "bias", "running_mean", "running_var")}
    layer.load_state_dict(stored, strict=False)
    inputs, direction = (3 * torch.randn(shape) + 2).requires_grad_(), torch.randn(shape)
    values = inputs.movedim(1, -1).flatten(0, -2)
    mean = (1 - blend) * stored["running_mean"] + blend * values.mean(0)
    variance = (1 - blend) * stored["running_var"] + blend * values.var(0, correction=0)
    wanted = ((inputs.movedim(1, -1) - mean) / (variance + 1e-5).sqrt() * stored["weight"] + stored["bias"]).movedim(
        -1, 1
    )

    use_batch_statistics(layer, blend)
    found = layer(inputs)
    torch.testing.assert_close(found, wanted)
    torch.testing.assert_close(*(torch.autograd.grad(each, inputs, direction) for each in (found, wanted)))
    assert torch.equal(layer.running_mean, stored["running_mean"])
