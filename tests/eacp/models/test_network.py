import pytest
import torch
from torch import nn

from eacp import EacpError
from eacp.models.hardware import Hardware
from eacp.models.network import Network

CPU = Hardware("cpu", "fp32", 0)


class Hungry(nn.Linear):
    """Really runs out of memory on more rows than it has room for."""

    def __init__(self, room):
        super().__init__(4, 3)
        self.room, self.batches = room, []

    def forward(self, inputs):
        self.batches.append(len(inputs))
        torch.empty(2**60 if len(inputs) > self.room else 1, dtype=torch.uint8)
        return super().forward(inputs)


def test_running_out_of_memory_halves_the_batch_for_good():
    model, inputs = Hungry(room=5), torch.randn(16, 4)
    network = Network(model, CPU)
    logits, features = network.predict_frozen(inputs)
    network.predict_frozen(inputs[:8])
    assert model.batches == [16, 8, 4, 4, 4, 4, 4, 4]
    torch.testing.assert_close(logits, inputs @ model.weight.T + model.bias)
    assert torch.equal(features, inputs)


def test_halving_ends_at_one_image():
    with pytest.raises(EacpError, match="One input"):
        Network(Hungry(room=0), CPU).predict_frozen(torch.randn(3, 4))


def test_a_convolutional_head_gives_pooled_features():
    inputs = torch.randn(2, 5, 3, 3)
    forward = Network(nn.Sequential(nn.Conv2d(5, 4, 1), nn.AdaptiveAvgPool2d(1)), CPU).predict_frozen(inputs)
    assert forward.logits.shape == (2, 4)
    torch.testing.assert_close(forward.features, inputs.mean(dim=(2, 3)))


def test_weights_that_change_within_a_call_count_at_once_in_bf16():
    network = Network(nn.Linear(2, 2, bias=False), Hardware("cpu", "bf16", 0))

    def train_then_predict(inputs):
        network.model.requires_grad_()(inputs)
        nn.init.constant_(network.model.weight, 3)
        return network.model(inputs)

    network.forward = train_then_predict
    assert network(torch.ones(1, 2)).logits.tolist() == [[6, 6]]
