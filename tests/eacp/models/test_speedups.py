import copy

import pytest
import timm
import torch
from torch import nn
from torch.multiprocessing.reductions import StorageWeakRef

from eacp.adaptation import ADAPTERS, make_adapter, resolve_settings
from eacp.adaptation.base import run_batch
from eacp.adaptation.settings import AdapterSettings
from eacp.models.hardware import Hardware
from eacp.models.network import Network
from eacp.models.speed.speedups import sped_up


class Net(nn.Module):
    def __init__(self, wiring):
        super().__init__()
        self.first, self.second, self.norm = nn.Conv2d(3, 4, 3), nn.Conv2d(4, 4, 3, padding=1), nn.BatchNorm2d(4)
        self.wiring = wiring

    def forward(self, inputs):
        return self.wiring(self, self.first(inputs))


def pooled(maps):
    return maps.mean(dim=(2, 3))


WIRINGS = {
    "plain": (lambda net, x: pooled(net.norm(net.second(x))), 0),
    "viewed": (lambda net, x: net.norm(net.second(x)).view(len(x), -1), 0),
    "regrouped": (lambda net, x: pooled(net.norm(net.second(x)).view(2 * len(x), 2, 6, 6)).view(len(x), 4), 0),
    "a second reader": (lambda net, x: pooled(net.norm(x) + net.second(x)), 1),
    "changed in place": (lambda net, x: pooled(net.norm(net.second(x).relu_())), 1),
    "norm used twice": (lambda net, x: pooled(net.norm(net.second(net.norm(x)))), 1),
}


def unsettled(model):
    for layer in model.modules():
        if isinstance(layer, nn.BatchNorm2d):
            for values in (layer.running_mean, layer.running_var, layer.weight.data, layer.bias.data):
                values.uniform_(0.5, 1.5)
    return model.eval()


def norms(model):
    return sum(isinstance(layer, nn.BatchNorm2d) for layer in model.modules())


@pytest.mark.parametrize(("wiring", "norms_left"), WIRINGS.values(), ids=WIRINGS)
def test_only_sound_changes_are_kept(wiring, norms_left):
    torch.manual_seed(0)
    model, inputs = unsettled(Net(wiring)), torch.randn(5, 3, 8, 8)
    quick = sped_up(model, (8, 8), "cpu", frozen=True)
    assert norms(quick) == norms_left
    torch.testing.assert_close(quick(inputs), model(inputs))


@pytest.mark.parametrize(
    ("name", "folds"), [("test_resnet", True), ("test_efficientnet", False), ("test_nfnet", False)]
)
def test_real_architectures_keep_their_outputs(name, folds):
    torch.manual_seed(0)
    model, inputs = unsettled(timm.create_model(name)), torch.randn(3, 3, 64, 64)
    quick = sped_up(model, (64, 64), "cpu", frozen=True)
    assert (norms(quick) < norms(model)) == folds
    assert not next(quick.parameters()).is_contiguous()
    torch.testing.assert_close(quick(inputs), model(inputs), rtol=1e-4, atol=1e-4)
    assert norms(sped_up(model, (64, 64), "cpu", frozen=False)) == norms(model)


class SmallResNet(nn.Module):
    """Half of its first norm's scales are negative, which turns those channels' maxima into minima."""

    def __init__(self, after_conv=lambda maps: maps, beside=lambda maps: 0, first_scale=0.7):
        super().__init__()
        torch.manual_seed(0)
        self.conv, self.norm, self.relu = nn.Conv2d(3, 4, 3), nn.BatchNorm2d(4), nn.ReLU(inplace=True)
        self.pool, self.head = nn.MaxPool2d(3, 2, 1), nn.Linear(8, 5)
        self.body = nn.Sequential(
            *(layer for n in (4, 8) for layer in (nn.Conv2d(n, 8, 3), nn.BatchNorm2d(8), nn.ReLU(inplace=True)))
        )
        unsettled(self).norm.weight.data = torch.tensor([first_scale, -1, 0.01, -0.01])
        self.head.weight.data *= 10
        self.after_conv, self.beside = after_conv, beside

    def forward(self, inputs):
        maps = self.relu(self.norm(self.after_conv(self.conv(inputs))))
        return self.head(pooled(self.body(self.pool(maps)))) + self.beside(maps)


def adapter_for(model, name, precision="fp32", **settings):
    margins = {"entropy_margin": 1.7, "similarity_margin": 1, "shape_margin": -1, "collapse_entropy": 0}
    resolved = resolve_settings(name, AdapterSettings(learning_rate=0.1, **margins, **settings), 5, "default")
    return make_adapter(name, Network(model, Hardware("cpu", precision, 0)), resolved)


def assert_adapts_alike(model, name, precision="fp32", tolerance=1e-4, **settings):
    # Each image is brighter than the last, so that the parts of a batch differ in their statistics.
    batches = torch.randn(3, 7, 3, 20, 20) + torch.arange(7).view(7, 1, 1, 1) / 4
    found = []
    for each in (copy.deepcopy(model), sped_up(model, (20, 20), "cpu", frozen=False)):
        adapter, buffer = adapter_for(each, name, precision, **settings), torch.empty_like(batches[0])
        found.append(([run_batch(adapter, buffer.copy_(batch), learn=True) for batch in batches], adapter.state()))
    torch.testing.assert_close(*found, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("name", [name for name, entry in ADAPTERS.items() if not entry.needs_fisher])
@pytest.mark.parametrize("blend", [None, 0, 0.3])
def test_pooling_first_changes_neither_outputs_nor_what_is_learned(name, blend, monkeypatch):
    monkeypatch.setattr("eacp.models.speed.norm_training.CPU_BATCH_BYTES", 3 * 3 * 20 * 20 * 4)
    assert_adapts_alike(SmallResNet(), name, blend=blend)


@pytest.mark.parametrize("precision", ["bf16", "fp16"])
def test_pooling_first_works_in_reduced_precision(precision):
    assert_adapts_alike(SmallResNet(), "bn", precision, tolerance=0.05)


@pytest.mark.parametrize(
    "oddity",
    [{"after_conv": lambda maps: maps.clamp_(min=-0.1)}, {"beside": lambda maps: maps.mean()}, {"first_scale": 0}],
    ids=["changed in place", "a second reader", "a scale of 0"],
)
def test_a_stem_that_only_looks_like_a_resnets_is_left_alone(oddity):
    assert_adapts_alike(SmallResNet(**oddity), "tent")


def test_the_first_convolution_does_not_run_again_after_the_step():
    model, rows = SmallResNet(), []
    model.norm.weight.data.fill_(5)  # no step turns its sign
    model.conv.register_forward_hook(lambda layer, given, made: rows.append(len(made)))
    adapter = adapter_for(sped_up(model, (20, 20), "cpu", frozen=False), "sar")
    rows.clear()
    run_batch(adapter, torch.randn(7, 3, 20, 20), learn=True)
    assert (adapter.counts["used"], sum(rows)) == (7, 7)


def test_a_convolutions_input_is_not_kept_for_the_backward_pass():
    def is_kept(model):
        seen = []
        model.body[3].register_forward_pre_hook(
            lambda _, given: seen.append(StorageWeakRef(given[0].untyped_storage()))
        )
        logits = adapter_for(model, "tent").network(torch.randn(7, 3, 20, 20)).logits
        return logits.requires_grad and not seen[0].expired()

    assert is_kept(SmallResNet())
    assert not is_kept(sped_up(SmallResNet(), (20, 20), "cpu", frozen=False))
