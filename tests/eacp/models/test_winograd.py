import copy

import pytest
import torch
from torch import nn

from eacp.models.speed import winograd
from eacp.models.speed.norm_training import keep_less


@pytest.fixture(autouse=True)
def small_work(monkeypatch):
    monkeypatch.setattr(winograd, "FEWEST_CHANNELS", 1)
    monkeypatch.setattr(winograd, "FEWEST_TILES", 1)
    monkeypatch.setattr(winograd, "TILES_PER_THREAD", 8)
    torch.manual_seed(0)


def plain_and_tiled(**options):
    plain = nn.Conv2d(4, 6, **{"kernel_size": 3, "padding": 1, "bias": False} | options).requires_grad_(False)
    tiled = copy.deepcopy(plain)
    keep_less(tiled)
    winograd.tile_convolutions(tiled)
    return plain, tiled


def maps(*size):
    return torch.randn(7, 4, *size).contiguous(memory_format=torch.channels_last).requires_grad_()


@pytest.mark.parametrize("size", [(8, 8), (7, 7), (5, 14), (1, 2)], ids=str)
def test_outputs_and_gradients_are_those_of_a_convolution_in_float64(size):
    (plain, tiled), inputs, slopes = plain_and_tiled(), maps(*size), torch.randn(7, 6, *size)
    wanted, made = plain.double()(inputs.double()).float(), tiled(inputs)
    assert made.grad_fn.name() == "_ConvolveBackward"
    torch.testing.assert_close(made, wanted, atol=5e-5, rtol=0)
    gradients = (torch.autograd.grad(each.mul_(2), inputs, slopes) for each in (made, wanted))
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel_size": 5},
        {"stride": 2},
        {"padding": 0},
        {"dilation": 2},
        {"groups": 2},
        {"bias": True},
        {"padding_mode": "reflect"},
    ],
    ids=str,
)
def test_other_convolutions_are_left_alone(options):
    (plain, tiled), inputs = plain_and_tiled(**options), maps(8, 8)
    assert torch.equal(tiled(inputs), plain(inputs))


def test_layout_reduced_precision_and_weights_that_train_are_respected():
    (plain, tiled), inputs = plain_and_tiled(), maps(8, 8)
    assert tiled(inputs.contiguous()).is_contiguous()
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(tiled(inputs), plain(inputs))
    gradients = (torch.autograd.grad(layer.requires_grad_()(inputs).sum(), layer.weight) for layer in (tiled, plain))
    torch.testing.assert_close(*gradients)
