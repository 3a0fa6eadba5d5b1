"""ETA: entropy minimisation on confident samples that are unlike those seen before.

A sample counts if its entropy H is below E₀ and the cosine between its probabilities and their running mean
is below ε. The loss is the mean over those of exp(E₀ − H) · H, the first factor held constant.

Niu et al., "Efficient Test-Time Model Adaptation without Forgetting", ICML 2022.
"""

import torch
from torch import Tensor

from eacp.adaptation.descent import SelectiveLearner, softmax_entropy
from eacp.store.states import State

MEAN_DECAY = 0.9


class Eta(SelectiveLearner):
    running_mean: Tensor | None = None

    def learn(self, inputs: Tensor, logits: Tensor) -> bool:
        entropy, probabilities = softmax_entropy(logits), logits.detach().softmax(dim=1)
        used = self.reliable(entropy)
        if self.running_mean is not None:
            similarity = torch.cosine_similarity(probabilities, self.running_mean[None], dim=1)
            used = used & (similarity < self.settings.number("similarity_margin"))
        if not self.uses_any(used):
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
