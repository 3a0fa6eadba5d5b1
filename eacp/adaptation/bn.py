"""Batch statistics alone: each test batch is normalised by its own, and nothing is learned.

Schneider et al., "Improving Robustness against Common Corruptions by Covariate Shift Adaptation", NeurIPS 2020.
"""

import torch
from torch import Tensor

from eacp.adaptation.base import Adapter
from eacp.adaptation.norms import use_batch_statistics
from eacp.adaptation.settings import AdapterSettings
from eacp.models.network import Forward, Network


class BatchStatistics(Adapter):
    def __init__(self, network: Network, settings: AdapterSettings) -> None:
        super().__init__(network, settings)
        use_batch_statistics(network.model, settings.blend)

    @torch.no_grad()
    def step(self, inputs: Tensor) -> tuple[Forward, bool]:
        return self.network(inputs), False
