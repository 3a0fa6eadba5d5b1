"""Run a pass's network over stretches of images."""

from collections.abc import Callable

import numpy as np

from eacp.adaptation import ADAPTERS, make_adapter
from eacp.adaptation.base import Adapter, run_batch
from eacp.data.imageset import ImageSet
from eacp.errors import EacpError
from eacp.models.hardware import Hardware
from eacp.models.loading import load_batches
from eacp.models.network import Network
from eacp.models.tuning import tuned
from eacp.passes.classes import kept_indices
from eacp.passes.fisher import find_fisher
from eacp.passes.plan import Pass
from eacp.progress import Progress
from eacp.store.shards import Matrix
from eacp.store.states import State


class Runner:
    """Loads fresh weights. It is told all stretches up front, so that decoding can run ahead across them."""

    def __init__(
        self,
        plan: Pass,
        hardware: Hardware,
        images: ImageSet,
        stretches: list[list[int]],
        state: State | None,
        progress: Progress,
    ) -> None:
        card = plan.model.card()
        fisher = find_fisher(plan, plan.clean.images(), hardware, progress) if plan.clean else None
        self.plan, self.images = plan, images
        model = card.load()
        if plan.is_frozen or not ADAPTERS[plan.adapter].code_digest:  # a plug-in gets the model as it is
            model = tuned(model, card.preprocessing.size, hardware.device, frozen=plan.is_frozen)
        # A frozen model's logits are stored whole, and masked when they are read.
        self.network = Network(model, hardware, kept=None if plan.is_frozen else kept_indices(images, card.classes))
        self.adapter: Adapter | None = None
        if not plan.is_frozen:
            self.adapter = make_adapter(plan.adapter, self.network, plan.resolved_settings(images), fisher)
            if state is not None:
                self.adapter.restore(state)
        batches = [batch for rows in stretches for batch in plan.batches(rows)]
        self.inputs = load_batches(images, batches, card.preprocessing, hardware, shared=plan.shares_pictures)

    @property
    def counts(self) -> dict[str, int]:
        return dict(self.adapter.counts) if self.adapter else {}

    def run(self, rows: list[int], advance: Callable[[int], None], *, learn: bool) -> tuple[Matrix, Matrix]:
        """The logits and features of the next stretch."""
        logits, features = [], []
        for batch in self.plan.batches(rows):
            inputs = next(self.inputs)
            forward = (
                run_batch(self.adapter, inputs, learn=learn) if self.adapter else self.network.predict_frozen(inputs)
            )
            logits.append(forward.logits.cpu().numpy())
            features.append(forward.features.cpu().numpy())
            self._refuse_overflow(batch, logits[-1])
            advance(len(batch))
        return np.concatenate(logits), np.concatenate(features)

    def _refuse_overflow(self, batch: list[int], logits: Matrix) -> None:
        finite = np.isfinite(logits.max(axis=1))
        if not finite.all():
            remedy = "Use --precision fp32" if self.plan.precision != "fp32" else "Check the weights"
            raise EacpError(
                f"The logits for {self.images.path(batch[finite.argmin()])} are NaN or infinite. {remedy}"
                + (", or lower adaptation.learning_rate." if self.adapter else ".")
            )
