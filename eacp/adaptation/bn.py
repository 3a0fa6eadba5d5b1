"""Batch statistics alone: each test batch is normalised by its own, and nothing is learned.

Schneider et al., "Improving Robustness against Common Corruptions by Covariate Shift Adaptation", NeurIPS 2020.
"""

import torch
from torch import Tensor

from eacp.adaptation.norms import use_batch_statistics
from eacp.adaptation.settings import AdapterSettings
from eacp.models.network import Forward, Network
from eacp.store.states import State


class BatchStatistics:
    def __init__(self, network: Network, settings: AdapterSettings) -> None:
        use_batch_statistics(network.model, settings.blend)
        self.network, self.settings = network, settings
        self.counts: dict[str, int] = {}

    @torch.no_grad()
    def step(self, inputs: Tensor) -> tuple[Forward, bool]:
        return self.network(inputs), False

    def state(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        """No batch leaves a trace."""
