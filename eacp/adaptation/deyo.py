"""DeYO: entropy minimisation on confident images whose prediction rests on shape.

An image counts if its entropy H is below a margin, and shuffling its patches lowers its predicted class's probability
by d > 0.2. The loss is the mean over those of (exp(E₀ − H) + exp(d)) · H, the first factor held constant.

Lee et al., "Entropy is not Enough for Test-Time Adaptation: From the Perspective of Disentangled Factors", ICLR 2024.
"""

import torch
from torch import Tensor

from eacp.adaptation.descent import SelectiveLearner, softmax_entropy

PATCHES_A_SIDE = 4
# E₀ is 0.4 · ln K where the margin is 0.5 · ln K.
PIVOT_SHARE = 0.8


class Deyo(SelectiveLearner):
    spares_top = True

    def learn(self, inputs: Tensor, logits: Tensor) -> bool:
        entropy = softmax_entropy(logits)
        if not (reliable := self.reliable(entropy)).any():
            return False

        drop = self._drop_when_shuffled(inputs[reliable.to(inputs.device)], logits[reliable])
        used = drop > self.settings.shape_margin
        if not self.uses_any(used):
            return False

        entropy = entropy[reliable][used]
        weights = torch.exp(PIVOT_SHARE * self.entropy_margin - entropy.detach()) + torch.exp(drop[used])
        return self.descent.step((weights * entropy).mean())

    @torch.no_grad()
    def _drop_when_shuffled(self, images: Tensor, logits: Tensor) -> Tensor:
        # Seeded by the place in the pass, so that a resumed pass shuffles as an unbroken one does.
        shuffled = _shuffle_patches(images, torch.Generator().manual_seed(self.counts["seen"]))
        probability, predicted = logits.softmax(dim=1).max(dim=1)
        return probability - self.network(shuffled).logits.softmax(dim=1).gather(1, predicted[:, None])[:, 0]


def _shuffle_patches(images: Tensor, generator: torch.Generator) -> Tensor:
    """Each image in an order of its own. Pixels that fill no patch stay put, where the published code resizes."""
    count, side = len(images), PATCHES_A_SIDE
    height, width = (length // side for length in images.shape[2:])
    shuffled = images.clone()
    # A view, by image, the patch's row and column, and then its channels and pixels.
    patches = shuffled.unfold(2, height, height).unfold(3, width, width)[:, :, :side, :side].movedim(1, 3)
    order = torch.rand(count, side * side, generator=generator, device="cpu").argsort(dim=1)
    patches.copy_(patches[torch.arange(count)[:, None], order // side, order % side].view(patches.shape))
    return shuffled
