"""Tent: batch statistics, and one step on the batch's mean entropy.

Wang et al., "Tent: Fully Test-Time Adaptation by Entropy Minimization", ICLR 2021.
"""

import torch
from torch import Tensor

from eacp.adaptation.descent import Descent, softmax_entropy
from eacp.adaptation.norms import train_norm_parameters, use_batch_statistics
from eacp.adaptation.settings import AdapterSettings
from eacp.models.network import Forward, Network
from eacp.store.states import State


class Tent:
    def __init__(self, network: Network, settings: AdapterSettings) -> None:
        use_batch_statistics(network.model, settings.blend)
        self.network, self.settings = network, settings
        self.descent = Descent(train_norm_parameters(network.model), settings, network.hardware.precision)
        self.counts: dict[str, int] = {}

    @torch.enable_grad()
    def step(self, inputs: Tensor) -> tuple[Forward, bool]:
        logits, features = self.network(inputs)
        return Forward(logits.detach(), features), self.descent.step(softmax_entropy(logits).mean())

    def state(self) -> State:
        return self.descent.state()

    def restore(self, state: State) -> None:
        self.descent.restore(state)
