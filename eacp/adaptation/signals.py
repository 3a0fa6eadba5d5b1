"""Whether an adapted model seems better than the frozen one, judged without labels on the latest images.

It helps if it is clearly surer of them, and hurts if it is clearly less sure. A model that collapses on a few classes
is sure too, so its predictions must also tell the images apart: that is their mutual information with the image, the
entropy of the mean prediction less the mean entropy.
"""

import math
from enum import Enum, auto

import numpy as np
import torch
from scipy.special import entr
from torch import Tensor

from eacp.store.states import State

MEMORY_IMAGES, FEWEST_IMAGES = 128, 16
STANDARD_ERRORS = 2
# Of the frozen model's entropy and information.
LEAST_GAIN, COLLAPSE = 0.1, 0.8
ROUNDING = 1e-6


class Verdict(Enum):
    HELPS = auto()
    UNCLEAR = auto()
    HURTS = auto()


class Signals:
    def __init__(self) -> None:
        self.totals: State = {}
        """Sums in which older images weigh less. Pairs hold the frozen model's, then the adapted one's."""

    def judge(self, frozen_logits: Tensor, adapted_logits: Tensor) -> Verdict:
        probabilities = torch.stack([frozen_logits, adapted_logits]).cpu().double().softmax(dim=2)
        if not probabilities.isfinite().all():
            return Verdict.HURTS
        self._add(probabilities)
        (weight,), (squared_weight,) = self.totals["weight"], self.totals["squared_weight"]
        effective_images = weight**2 / squared_weight
        if effective_images < FEWEST_IMAGES:
            return Verdict.UNCLEAR
        entropy = self.totals["entropy"] / weight
        information = entr(self.totals["probabilities"] / weight).sum(axis=1) - entropy
        gain = entropy[0] - entropy[1]
        variance = max(self.totals["squared_gain"][0] / weight - gain**2, 0)
        noise = STANDARD_ERRORS * math.sqrt(variance / effective_images) + ROUNDING
        if gain < -noise or information[1] < COLLAPSE * information[0] - ROUNDING:
            return Verdict.HURTS
        is_surer = gain > max(noise, LEAST_GAIN * entropy[0])
        return Verdict.HELPS if is_surer and information[1] >= information[0] else Verdict.UNCLEAR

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
