import pytest
import timm
import torch
from torch import nn

from eacp.models.speedups import sped_up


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
