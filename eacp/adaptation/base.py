"""What an adapter is: it sees batches of inputs, never labels, and can hand over its state."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from eacp.adaptation.registry import check_inputs
from eacp.adaptation.settings import AdapterSettings
from eacp.errors import InputError, blaming
from eacp.models.logits import are_probabilities, find_logits, logits_of
from eacp.models.network import Forward, Network, whole_batches
from eacp.store.states import State


class Adapter(ABC):
    name: str | None = None
    """In the registry, if it was made from there."""
    counted: tuple[str, ...] = ()

    def __init__(self, network: Network, settings: AdapterSettings) -> None:
        self.network, self.settings = network, settings
        self.counts = dict.fromkeys(self.counted, 0)

    @abstractmethod
    def step(self, inputs: Tensor) -> tuple[Forward, bool]:
        """Learn from a batch. Returns its outputs from before the step, and whether any weight moved."""

    def state(self) -> State:
        """All that a fresh adapter needs to go on from here."""
        return {f"count/{name}": np.array([count]) for name, count in self.counts.items()}

    def restore(self, state: State) -> None:
        self.counts = {name: int(state[f"count/{name}"][0]) for name in self.counts}


def run_batch(adapter: Adapter, inputs: Tensor, *, learn: bool) -> Forward:
    """Predict a batch, and learn from it if asked, in the order that the settings choose."""
    if adapter.name:
        check_inputs(adapter.name, inputs.shape)
    with whole_batches(len(inputs)):
        if learn:
            before, moved = adapter.step(inputs)
            if not moved or adapter.settings.predict != "after_step":
                return before
        with torch.no_grad():
            return adapter.network(inputs)


class Custom(Adapter):
    """From a plug-in's function, which takes a model and returns what to call on each batch."""

    def __init__(self, name: str, function: Callable[..., Any], network: Network, settings: AdapterSettings) -> None:
        super().__init__(network, settings)
        self._calls = 0
        self._subject, self._file = f"The adapter '{name}'", inspect.getfile(function)
        with self._seeded(), blaming(self._subject, self._file):
            self._forward = function(network.model)
        if not callable(self._forward):
            raise InputError(f"{self._subject} must return a function from a batch of inputs to its logits.")
        self._gives_probabilities: bool | None = None
        network.forward = self._logits

    @torch.enable_grad()
    def step(self, inputs: Tensor) -> tuple[Forward, bool]:
        with self._seeded(), blaming(self._subject, self._file):
            logits, features = self.network(inputs)
        return Forward(logits.detach(), features), False

    def _logits(self, inputs: Tensor) -> Any:
        """An average over several views of an input is usually one of probabilities."""
        found = find_logits(output := self._forward(inputs), len(inputs))
        if self._gives_probabilities is None:
            self._gives_probabilities = are_probabilities(found, expected=False)
        return logits_of(found) if self._gives_probabilities else output

    @contextmanager
    def _seeded(self) -> Iterator[None]:
        """Dropout and the like repeat from run to run, as the cache assumes."""
        self._calls += 1
        network = self.network
        with network.on_its_card(), torch.random.fork_rng([network.device] if network.hardware.is_cuda else []):
            torch.manual_seed(self._calls)
            yield
