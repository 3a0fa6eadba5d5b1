"""Run a cached pass's network over stretches of rows. Only this part of the cached engine loads torch."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from typing import cast

import numpy as np
from torch import Tensor

from eacp.adaptation import ADAPTERS, make_adapter
from eacp.adaptation.base import Adapter, run_batch
from eacp.adaptation.eata import estimate_fisher
from eacp.data.imageset import ImageSet
from eacp.data.inputs import InputSet
from eacp.data.progress import Progress
from eacp.data.textset import TextSet
from eacp.errors import EacpError, setting
from eacp.inference.cached.image_batches import load_batches
from eacp.inference.cached.passes import Pass
from eacp.inference.fit import kept_indices
from eacp.models.cards import ModelCard
from eacp.models.hardware import Hardware, take_over
from eacp.models.network import Network
from eacp.models.speed.speedups import reduce_matrices, sped_up
from eacp.store.entry import EXACT
from eacp.store.index import index_folder, key_of
from eacp.store.shards import Matrix
from eacp.store.states import State, read_state, write_state


class Runner:
    """Loads fresh weights. It is told all stretches up front, so that decoding can run ahead across them."""

    def __init__(
        self,
        plan: Pass,
        hardware: Hardware,
        listing: InputSet,
        stretches: list[list[int]],
        state: State | None,
        progress: Progress,
    ) -> None:
        take_over(hardware)
        card = plan.model.card()
        fisher = find_fisher(plan, plan.clean.inputs(), hardware, progress) if plan.clean else None
        self.plan, self.listing = plan, listing
        model = card.load()
        if plan.is_frozen or not ADAPTERS[plan.adapter].code_digest:  # a plug-in gets the model as it is
            if card.reads_text:
                model = reduce_matrices(model, hardware.precision)
            else:
                model = sped_up(model, card.framing.size, hardware.device, frozen=plan.is_frozen)
        # A frozen model's logits are stored whole, and masked when they are read.
        self.network = Network(model, hardware, kept=None if plan.is_frozen else kept_indices(listing, card.classes))
        self.adapter: Adapter | None = None
        if not plan.is_frozen:
            self.adapter = make_adapter(plan.adapter, self.network, plan.resolved_settings(listing), fisher)
            if state is not None:
                self.adapter.restore(state)
        batches = [batch for rows in stretches for batch in plan.batches(rows)]
        self.inputs = _load(listing, batches, card, hardware, shared=plan.shares_pictures)

    def close(self) -> None:
        """An error's traceback may hold this runner for long, and with it the batches that were decoded ahead."""
        self.inputs.close()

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
            remedy = f"Use {setting('precision', 'fp32')}" if self.plan.precision != "fp32" else "Check the weights"
            raise EacpError(
                f"The logits for {self.listing.locate(batch[finite.argmin()])} are NaN or infinite. {remedy}"
                + (", or lower adaptation.learning_rate." if self.adapter else ".")
            )


def find_fisher(plan: Pass, clean: InputSet, hardware: Hardware, progress: Progress) -> State:
    """Worked out once for a model and its clean data."""
    path = index_folder(shared=True) / f"{key_of([plan.fisher_key(clean), EXACT])}.safetensors"
    if (fisher := read_state(path)) is None:
        take_over(hardware)
        card, rows = plan.model.card(), plan.fisher_rows(clean)
        with (
            closing(_load(clean, plan.batches(rows), card, hardware)) as batches,
            progress(f"{plan.model.name}: Fisher information on {clean.name}", len(rows), 0) as advance,
        ):
            network = Network(card.load(), hardware, features=False)
            fisher = estimate_fisher(network, _counted(batches, advance), plan.resolved_settings(clean).blend)
        write_state(path, fisher)
    return fisher


def _load(
    listing: InputSet, batches: list[list[int]], card: ModelCard, hardware: Hardware, *, shared: bool = False
) -> Generator[Tensor, None, None]:
    if isinstance(listing, TextSet):
        tokeniser = card.tokeniser()
        return (tokeniser([listing.texts[row] for row in rows]).ids for rows in batches)
    return load_batches(cast(ImageSet, listing), batches, card.framing, hardware, shared=shared)


def _counted(batches: Iterator[Tensor], advance: Callable[[int], None]) -> Iterator[Tensor]:
    for inputs in batches:
        yield inputs
        advance(len(inputs))
