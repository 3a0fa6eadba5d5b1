"""What an adapter is: it sees batches of inputs, never labels, and can hand over its state."""

from typing import Protocol

import torch
from torch import Tensor

from eacp.adaptation.settings import AdapterSettings
from eacp.models.network import Forward, Network, whole_batches
from eacp.store.states import State


class Adapter(Protocol):
    network: Network
    settings: AdapterSettings
    counts: dict[str, int]

    def step(self, inputs: Tensor) -> tuple[Forward, bool]:
        """Learn from a batch. Returns its outputs from before the step, and whether any weight moved."""

    def state(self) -> State:
        """All that a fresh adapter needs to go on from here, counts included."""

    def restore(self, state: State) -> None: ...


def run_batch(adapter: Adapter, inputs: Tensor, *, learn: bool) -> Forward:
    """Predict a batch, and learn from it if asked, in the order that the settings choose."""
    with whole_batches(len(inputs)):
        if learn:
            before, moved = adapter.step(inputs)
            if not moved or adapter.settings.predict != "after_step":
                return before
        with torch.no_grad():
            return adapter.network(inputs)
