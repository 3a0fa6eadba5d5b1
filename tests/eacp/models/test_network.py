import subprocess
import sys

import pytest
import torch
from torch import nn

from eacp import EacpError, InputError
from eacp.models.hardware import Hardware, choose_hardware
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


@pytest.mark.parametrize(
    ("cuda", "mps", "capabilities", "wanted"),
    [
        ((8, 0), True, {}, ("cuda", "bf16")),
        ((7, 5), False, {"avx512_bf16": True}, ("cuda", "fp32")),
        (None, True, {"bf16": True}, ("mps", "fp32")),
        (None, False, {"avx512_bf16": True}, ("cpu", "bf16")),
        (None, False, {"avx512_f": True, "avx512_bf16": False}, ("cpu", "fp32")),
    ],
)
def test_auto_follows_the_hardware(monkeypatch, cuda, mps, capabilities, wanted):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda is not None)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    monkeypatch.setattr(torch.cpu, "get_capabilities", lambda: capabilities, raising=False)
    hardware = choose_hardware()
    assert (hardware.device, hardware.precision) == wanted


def test_without_torch_the_same_hardware_is_chosen():
    code = "from eacp.models.hardware import choose_hardware; print(choose_hardware())"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == str(choose_hardware())


def test_an_absent_device_is_refused():
    with pytest.raises(InputError, match=r"no device 'cuda:99'.*cpu"):
        choose_hardware("cuda:99")
