"""ETA on blended statistics, beside the frozen model, which answers unless adapting seems to help.

Where adapting seems to hurt, nothing is learned and the weights go back to the start. Training on would lower the
entropy by force, and hide the harm from the very signal that showed it.
"""

import copy
import math
from enum import Enum, auto

import numpy as np
import torch
from scipy.special import entr
from torch import Tensor

from eacp.adaptation.eta import Eta
from eacp.adaptation.settings import AdapterSettings
from eacp.models.network import Forward, Network
from eacp.store.states import State

MEMORY_IMAGES, FEWEST_IMAGES = 128, 16
STANDARD_ERRORS = 2
# Of the frozen model's entropy and information.
LEAST_GAIN, COLLAPSE = 0.1, 0.8
ROUNDING = 1e-6


class GuardState(Enum):
    HELPS = auto()
    UNCLEAR = auto()
    HURTS = auto()


class Signals:
    """Whether an adapted model seems better than the frozen one, judged without labels on the latest images.

    It helps if it is clearly surer of them, and hurts if it is clearly less sure. A model that collapses on a few
    classes is sure too, so its predictions must also tell the images apart: that is their mutual information with the
    image, the entropy of the mean prediction less the mean entropy.
    """

    def __init__(self) -> None:
        self.totals: State = {}
        """Sums in which older images weigh less. Pairs hold the frozen model's, then the adapted one's."""

    def judge(self, frozen_logits: Tensor, adapted_logits: Tensor) -> GuardState:
        probabilities = torch.stack([frozen_logits, adapted_logits]).cpu().double().softmax(dim=2)
        if not probabilities.isfinite().all():
            return GuardState.HURTS
        self._add(probabilities)
        (weight,), (squared_weight,) = self.totals["weight"], self.totals["squared_weight"]
        effective_images = weight**2 / squared_weight
        if effective_images < FEWEST_IMAGES:
            return GuardState.UNCLEAR
        entropy = self.totals["entropy"] / weight
        information = entr(self.totals["probabilities"] / weight).sum(axis=1) - entropy
        gain = entropy[0] - entropy[1]
        variance = max(self.totals["squared_gain"][0] / weight - gain**2, 0)
        noise = STANDARD_ERRORS * math.sqrt(variance / effective_images) + ROUNDING
        if gain < -noise or information[1] < COLLAPSE * information[0] - ROUNDING:
            return GuardState.HURTS
        is_surer = gain > max(noise, LEAST_GAIN * entropy[0])
        return GuardState.HELPS if is_surer and information[1] >= information[0] else GuardState.UNCLEAR

    def _add(self, probabilities: Tensor) -> None:
        entropy, rows = entr(probabilities.numpy()).sum(axis=2), probabilities.shape[1]
        batch = {
            "weight": np.array([rows], float),
            "squared_weight": np.array([rows], float),
            "entropy": entropy.sum(axis=1),
            "squared_gain": ((entropy[0] - entropy[1]) ** 2).sum(keepdims=True),
            "probabilities": probabilities.sum(dim=1).numpy(),
        }
        decay = math.exp(-rows / MEMORY_IMAGES)
        for name, value in batch.items():
            self.totals[name] = value + self.totals.get(name, 0) * decay ** (2 if name == "squared_weight" else 1)


class Guard(Eta):
    counted = (*Eta.counted, "helped", "hurt")

    def __init__(self, network: Network, settings: AdapterSettings) -> None:
        self.frozen = copy.deepcopy(network)
        super().__init__(network, settings)
        self.start, self.signals = self.descent.state(), Signals()

    @torch.enable_grad()
    def step(self, inputs: Tensor) -> tuple[Forward, bool]:
        frozen = self.frozen.predict_frozen(inputs.clone())
        logits, features = self.network(inputs)
        verdict = self.signals.judge(frozen.logits, logits.detach())
        if verdict is GuardState.HURTS:
            self.counts["seen"] += len(inputs)
            self.counts["hurt"] += len(inputs)
            self.descent.restore(self.start)
            self.running_mean = None
        else:
            self.learn(inputs, logits)
        if verdict is not GuardState.HELPS:
            return frozen, False
        self.counts["helped"] += len(inputs)
        # These are the outputs that were judged, so the batch is not run again after its step.
        return Forward(logits.detach(), features), False

    def state(self) -> State:
        return super().state() | {f"signal/{name}": total for name, total in self.signals.totals.items()}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.signals.totals = {name.partition("/")[2]: state[name] for name in state if name.startswith("signal/")}
