import copy
import logging
import math

import pytest
import timm
import torch
from torch import nn
from torchvision import models

import eacp
from eacp.adaptation import heeded_settings, make_adapter, resolve_settings
from eacp.adaptation.base import run_batch
from eacp.adaptation.settings import AdapterSettings
from eacp.models.hardware import Hardware
from eacp.models.network import Network

BATCHES = torch.rand(8, 16, 3, 24, 48, generator=torch.Generator().manual_seed(0))


def make_sar(model, **settings):
    resolved = resolve_settings("sar", AdapterSettings(**settings), 10, "default")
    return make_adapter("sar", Network(copy.deepcopy(model), Hardware("cpu", "fp32", 0)), resolved)


def plain_sar(model, rate, collapse):
    """The five steps, with no optimiser and no weight changed in place. Returns logits, counts and average losses."""
    start = {name: weight.detach() for name, weight in model.train().named_parameters() if name[:2] in ("1.", "4.")}
    weights, velocity, average, margin = start, dict.fromkeys(start, 0), None, 0.4 * math.log(10)
    outputs, averages, counts = [], [], {"seen": 128, "reliable": 0, "used": 0, "resets": 0}

    def entropy(weights, inputs):
        return torch.distributions.Categorical(logits=torch.func.functional_call(model, weights, inputs)).entropy()

    def gradient(weights, inputs, rows):
        return torch.func.grad(lambda weights: entropy(weights, inputs)[rows].mean())(weights)

    for layer in model:
        layer.track_running_stats = False
    for inputs in BATCHES:
        first = entropy(weights, inputs) < margin
        g = gradient(weights, inputs, first)
        length = sum((each**2).sum() for each in g.values()).sqrt()
        moved = {name: weights[name] + 0.05 * g[name] / length for name in g}
        second = first & (entropy(moved, inputs) < margin)
        counts["reliable"] += first.sum().item()
        counts["used"] += second.sum().item()
        if second.any():
            g = gradient(moved, inputs, second)
            velocity = {name: 0.9 * velocity[name] + g[name] for name in g}
            weights = {name: weights[name] - rate * velocity[name] for name in g}
            loss = entropy(moved, inputs)[second].mean().item()
            average = loss if average is None else 0.9 * average + 0.1 * loss
            averages.append(average)
            if average < collapse:
                weights, velocity, average = start, dict.fromkeys(start, 0), None
                counts["resets"] += 1
        outputs.append(torch.func.functional_call(model, weights, inputs))
    return torch.cat(outputs), counts, averages


@pytest.mark.parametrize("resets", [False, True])
def test_it_follows_the_papers_steps(normed_network, resets):
    lowest_averages = sorted(plain_sar(copy.deepcopy(normed_network), 0.02, 0)[2])[:2]
    collapse = sum(lowest_averages) / 2 if resets else 0
    sar = make_sar(normed_network, learning_rate=0.02, collapse_entropy=collapse)
    found = torch.cat([run_batch(sar, inputs, learn=True).logits for inputs in BATCHES])
    wanted, counts, _ = plain_sar(normed_network, 0.02, collapse)
    assert 0 < counts["used"] < counts["reliable"]
    assert (0 < counts["resets"] < 8) == resets
    assert sar.counts == counts
    torch.testing.assert_close(found, wanted, atol=2e-3, rtol=0)


def test_the_average_loss_and_the_first_weights_outlast_a_restart(make_network):
    original, restored = (make_sar(make_network(), learning_rate=0.02, collapse_entropy=0) for _ in range(2))
    original.step(BATCHES[0])
    restored.restore(original.state())
    for sar in (original, restored):
        sar.step(BATCHES[1])
    assert restored.state()["mean_loss"] == original.state()["mean_loss"]
    restored.collapse_entropy = math.inf
    restored.step(BATCHES[2])
    assert torch.equal(restored.network.model[1].weight, make_network()[1].weight)


def test_no_step_is_made_if_no_row_stays_confident_uphill():
    model, inputs = nn.Sequential(nn.LayerNorm(2)), torch.tensor([[1.0, -1.0]])
    entropy = torch.distributions.Categorical(logits=model(inputs)).entropy().item()
    sar = make_sar(model, entropy_margin=entropy + 1e-3)
    assert not sar.step(inputs)[1]
    assert sar.counts == {"seen": 1, "reliable": 1, "used": 0, "resets": 0}
    torch.testing.assert_close(sar.network.model.state_dict(), model.state_dict(), atol=0, rtol=0)


def test_a_model_with_no_gradient_left_is_reset_and_says_so(caplog):
    model, inputs = nn.Sequential(nn.LayerNorm(3)), torch.eye(3).repeat(10, 1)
    nn.init.constant_(model[0].weight, 1000)
    with caplog.at_level(logging.INFO, "eacp"):
        sets = eacp.Predictor(model, "sar").calibrate(inputs, inputs.argmax(1)).predict(inputs)
    assert sets.accuracy(inputs.argmax(1)) == 1
    assert "resets after a collapse: 1" in caplog.text


@pytest.mark.parametrize(
    ("build", "given", "rate"),
    [
        (lambda: timm.create_model("test_vit"), None, 0.001),
        (lambda: models.SwinTransformer([4, 4], 8, [2, 2], [1, 2], [7, 7]), None, 0.001),
        (lambda: models.VisionTransformer(32, 16, 2, 2, 8, 8), None, 0.001),
        (lambda: timm.create_model("test_vit"), 2.5e-4, 2.5e-4),
        (lambda: timm.create_model("test_convnext"), None, 2.5e-4),
        (lambda: nn.Sequential(timm.create_model("test_resnet"), nn.TransformerEncoderLayer(8, 2)), None, 2.5e-4),
    ],
    ids=["timm's vit", "swin", "torchvision's vit", "given", "convnext", "resnet with attention"],
)
def test_a_transformer_learns_faster(build, given, rate):
    assert make_sar(build(), learning_rate=given).descent.optimiser.defaults["lr"] == rate


@pytest.mark.parametrize(
    ("n_classes", "protocol", "wanted"),
    [(1000, "default", 0.2), (4000, "default", 0.2), (10, "default", 0.2 / 3), (10, "authors", 0.2)],
)
def test_the_mark_of_a_collapse_shrinks_with_the_largest_entropy(n_classes, protocol, wanted):
    assert heeded_settings("sar", AdapterSettings(), n_classes, protocol)["collapse_entropy"] == pytest.approx(wanted)
