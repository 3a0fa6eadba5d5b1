"""SAR: sharpness-aware entropy minimisation on confident samples, with a reset when the model collapses.

The gradient g of the mean entropy of the samples with H < E₀ only shows the way uphill. The step follows the gradient
at θ + 0.05 · g / ‖g‖, of the samples that stay confident there. A moving average of that loss near 0 is a collapse.

Niu et al., "Towards Stable Test-Time Adaptation in Dynamic Wild World", ICLR 2023.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from eacp.adaptation.descent import SelectiveLearner, softmax_entropy
from eacp.adaptation.registry import TRANSFORMER_LEARNING_RATE
from eacp.adaptation.settings import USUAL_LEARNING_RATE, AdapterSettings
from eacp.models.inspection import is_transformer
from eacp.models.network import Network
from eacp.store.states import State

RADIUS = 0.05
LOSS_DECAY = 0.9


class Sar(SelectiveLearner):
    counted = (*SelectiveLearner.counted, "resets")
    spares_top = True

    def __init__(self, network: Network, settings: AdapterSettings) -> None:
        if settings.learning_rate is None:
            rate = TRANSFORMER_LEARNING_RATE if is_transformer(network.model) else USUAL_LEARNING_RATE
            settings = settings.model_copy(update={"learning_rate": rate})
        super().__init__(network, settings)
        self.collapse_entropy = settings.number("collapse_entropy")
        self.start = self.descent.state()
        self.mean_loss: float | None = None

    def learn(self, inputs: Tensor, logits: Tensor) -> bool:
        entropy = softmax_entropy(logits)
        reliable = self.reliable(entropy)
        if not reliable.any() or not self.descent.backward(entropy[reliable].mean()):
            return False

        with self._uphill():
            entropy = softmax_entropy(self.network(inputs.clone()).logits)
            used = reliable & (entropy < self.entropy_margin)
            if not self.uses_any(used) or not self.descent.backward(loss := entropy[used].mean()):
                return False
        self.descent.optimiser.step()
        self._reset_if_collapsed(loss.item())
        return True

    def state(self) -> State:
        return super().state() | ({} if self.mean_loss is None else {"mean_loss": np.array([self.mean_loss])})

    def restore(self, state: State) -> None:
        super().restore(state)
        self.mean_loss = float(state["mean_loss"][0]) if "mean_loss" in state else None

    @contextmanager
    def _uphill(self) -> Iterator[None]:
        """Move the weights along their gradient for a while."""
        moves = [
            (weight, weight.detach().clone(), weight.grad.float())
            for weight in self.descent.parameters.values()
            if weight.grad is not None
        ]
        # A model that is utterly sure has no gradient at all.
        length = torch.cat([gradient.flatten() for *_, gradient in moves]).norm() + 1e-12
        for weight, _, gradient in moves:
            weight.detach().add_(RADIUS / length * gradient)
        try:
            yield
        finally:
            for weight, before, _ in moves:
                weight.detach().copy_(before)

    def _reset_if_collapsed(self, loss: float) -> None:
        self.mean_loss = loss if self.mean_loss is None else LOSS_DECAY * self.mean_loss + (1 - LOSS_DECAY) * loss
        if self.mean_loss < self.collapse_entropy:
            self.descent.restore(self.start)
            self.mean_loss = None
            self.counts["resets"] += 1
