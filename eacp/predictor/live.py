"""Run a caller's model on their tensors, frozen or adapting, with no cache."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from eacp.adaptation import ADAPTERS, make_adapter
from eacp.adaptation.base import run_batch
from eacp.adaptation.counts import report_counts
from eacp.adaptation.eata import estimate_fisher
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.arrays import Ints
from eacp.conformal.origin import Origin
from eacp.errors import EacpError, InputError, explain
from eacp.models.fingerprint import fingerprint
from eacp.models.hardware import Hardware
from eacp.models.network import Forward, Network
from eacp.models.packing import model_name
from eacp.store.states import State


class LiveModel:
    def __init__(self, model: nn.Module, hardware: Hardware, *, features: bool) -> None:
        self._hardware, self._features = hardware, features
        self.frozen = Network(_copy(model), hardware, features=features)
        self.fisher: State | None = None

    @cached_property
    def origin(self) -> Origin:
        return Origin(model_name(self.frozen.model), fingerprint(self.frozen.model), precision=self._hardware.precision)

    def run_frozen(self, inputs: Tensor) -> Forward:
        with _explaining_misfit(inputs):
            return _on_cpu(self.frozen.predict_frozen(inputs))

    # Gradients must flow even where the caller has switched them off for serving.
    @torch.inference_mode(False)
    def adapt(self, name: str, settings: AdapterSettings, batches: Iterable[Tensor]) -> list[Forward]:
        adapter = make_adapter(name, self._fresh_network(), settings, self.fisher)

        def run(inputs: Tensor, *, learn: bool) -> Forward:
            with _explaining_misfit(inputs):
                return _on_cpu(run_batch(adapter, inputs, learn=learn))

        batches = map(_detached, batches)
        learn_first = settings.predict == "after_pass" and "predict" in ADAPTERS[name].settings
        if learn_first:
            batches = list(batches)
            for inputs in batches:
                run(inputs, learn=True)
        forwards = [run(inputs, learn=not learn_first) for inputs in batches]
        report_counts(adapter.counts, name)
        return forwards

    @torch.inference_mode(False)
    def learn_fisher(self, settings: AdapterSettings, batches: Iterable[Tensor]) -> None:
        def first_batches(wanted: int) -> Iterator[Tensor]:
            for inputs in batches:
                yield _detached(inputs[:wanted])
                if (wanted := wanted - len(inputs)) <= 0:
                    return

        self.fisher = estimate_fisher(self._fresh_network(), first_batches(settings.fisher_images), settings.blend)

    def _fresh_network(self) -> Network:
        return Network(_copy(self.frozen.model), self._hardware, features=self._features)


def join(forwards: list[Forward], order: Ints | None) -> Forward:
    """The batches as one, back in the data's own order."""
    if not forwards:
        raise InputError("There are no inputs. Pass at least one; a generator can be read only once.")
    rows = slice(None) if order is None else torch.from_numpy(np.argsort(order))
    return Forward(*(torch.cat(parts)[rows] for parts in zip(*forwards, strict=True)))


@torch.no_grad()  # or a scripted model's copy stays tied to the original
def _copy(model: nn.Module) -> nn.Module:
    return copy.deepcopy(model)


@contextmanager
def _explaining_misfit(inputs: Tensor) -> Iterator[None]:
    try:
        yield
    except EacpError:
        raise
    except (RuntimeError, ValueError, IndexError) as error:
        raise InputError(
            f"The model failed on a batch of shape {tuple(inputs.shape)} ({explain(error)}). The first dimension "
            "must count the inputs: use x[None] for one, and torch.stack for a list."
        ) from error


def _detached(inputs: Tensor) -> Tensor:
    """An ordinary tensor outside the caller's graph, whatever the original was."""
    return inputs.detach().clone()


def _on_cpu(forward: Forward) -> Forward:
    return Forward(forward.logits.cpu(), forward.features.cpu())
