"""ETA: entropy minimisation on confident samples that are unlike those seen before.

A sample counts if its entropy H is below E₀ and the cosine between its probabilities and their running mean
is below ε. The loss is the mean over those of exp(E₀ − H) · H, the first factor held constant.

Niu et al., "Efficient Test-Time Model Adaptation without Forgetting", ICML 2022.
"""

import numpy as np
import torch
from torch import Tensor

from eacp.adaptation.descent import Descent, softmax_entropy
from eacp.adaptation.norms import train_norm_parameters, use_batch_statistics
from eacp.adaptation.settings import AdapterSettings
from eacp.models.network import Forward, Network
from eacp.store.states import State

MEAN_DECAY = 0.9


class Eta:
    def __init__(self, network: Network, settings: AdapterSettings) -> None:
        if settings.entropy_margin is None or settings.similarity_margin is None:
            raise TypeError("the settings must be resolved for a number of classes")
        use_batch_statistics(network.model, settings.blend)
        self.network, self.settings = network, settings
        self.entropy_margin, self.similarity_margin = settings.entropy_margin, settings.similarity_margin
        self.descent = Descent(train_norm_parameters(network.model), settings, network.hardware.precision)
        self.running_mean: Tensor | None = None
        self.counts = {"seen": 0, "reliable": 0, "used": 0}

    @torch.enable_grad()
    def step(self, inputs: Tensor) -> tuple[Forward, bool]:
        logits, features = self.network(inputs)
        self.counts["seen"] += len(inputs)
        return Forward(logits.detach(), features), self.learn(logits)

    def learn(self, logits: Tensor) -> bool:
        entropy, probabilities = softmax_entropy(logits), logits.detach().softmax(dim=1)
        reliable = used = entropy < self.entropy_margin
        if self.running_mean is not None:
            similarity = torch.cosine_similarity(probabilities, self.running_mean[None], dim=1)
            used = reliable & (similarity < self.similarity_margin)
        self.counts["reliable"] += int(reliable.sum())
        self.counts["used"] += int(used.sum())
        if not used.any():
            return False

        mean = probabilities[used].mean(dim=0)
        self.running_mean = mean if self.running_mean is None else mean.lerp(self.running_mean, MEAN_DECAY)
        weights = torch.exp(self.entropy_margin - entropy[used].detach())
        return self.descent.step((weights * entropy[used]).mean() + self.penalty())

    def penalty(self) -> Tensor | float:
        return 0.0

    def state(self) -> State:
        state = self.descent.state() | {f"count/{name}": np.array([count]) for name, count in self.counts.items()}
        if self.running_mean is not None:
            state["running_mean"] = self.running_mean.cpu().numpy()
        return state

    def restore(self, state: State) -> None:
        self.descent.restore(state)
        self.counts = {name: int(state[f"count/{name}"][0]) for name in self.counts}
        if "running_mean" in state:
            self.running_mean = torch.tensor(state["running_mean"], device=self.network.device)
