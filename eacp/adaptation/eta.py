"""ETA: entropy minimisation on confident samples that are unlike those seen before.

A sample counts if its entropy H is below E₀ and the cosine between its probabilities and their running mean
is below ε. The loss is the mean over those of exp(E₀ − H) · H, the first factor held constant.

Niu et al., "Efficient Test-Time Model Adaptation without Forgetting", ICML 2022.
"""

import torch
from torch import Tensor

from eacp.adaptation.descent import Learner, softmax_entropy
from eacp.adaptation.settings import AdapterSettings
from eacp.models.network import Network
from eacp.store.states import State

MEAN_DECAY = 0.9


class Eta(Learner):
    counted: tuple[str, ...] = ("seen", "reliable", "used")

    def __init__(self, network: Network, settings: AdapterSettings) -> None:
        super().__init__(network, settings)
        self.entropy_margin = settings.number("entropy_margin")
        self.similarity_margin = settings.number("similarity_margin")
        self.running_mean: Tensor | None = None

    def learn(self, inputs: Tensor, logits: Tensor) -> bool:
        entropy, probabilities = softmax_entropy(logits), logits.detach().softmax(dim=1)
        reliable = used = entropy < self.entropy_margin
        if self.running_mean is not None:
            similarity = torch.cosine_similarity(probabilities, self.running_mean[None], dim=1)
            used = reliable & (similarity < self.similarity_margin)
        self.counts["seen"] += len(inputs)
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
        state = super().state()
        if self.running_mean is not None:
            state["running_mean"] = self.running_mean.cpu().numpy()
        return state

    def restore(self, state: State) -> None:
        super().restore(state)
        if "running_mean" in state:
            self.running_mean = torch.tensor(state["running_mean"], device=self.network.device)
