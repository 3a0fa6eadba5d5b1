"""Tent: batch statistics, and one step on the batch's mean entropy.

Wang et al., "Tent: Fully Test-Time Adaptation by Entropy Minimization", ICLR 2021.
"""

from torch import Tensor

from eacp.adaptation.descent import Learner, softmax_entropy


class Tent(Learner):
    def learn(self, inputs: Tensor, logits: Tensor) -> bool:
        return self.descent.step(softmax_entropy(logits).mean())
