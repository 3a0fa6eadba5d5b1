"""Prediction sets straight from a PyTorch model."""

import copy
import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from eacp.adaptation import FROZEN, make_adapter
from eacp.adaptation.base import run_batch
from eacp.adaptation.counts import report_counts
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.arrays import check_alpha, to_numpy
from eacp.conformal.calibration import Calibration, calibrate, predict_sets
from eacp.conformal.outputs import as_outputs
from eacp.conformal.rules.settings import ProtocolName, RuleSettings
from eacp.conformal.sets import PredictionSets
from eacp.errors import EacpError, InputError, explain
from eacp.methods import parse_method
from eacp.models.batches import read_batches, shuffled_order
from eacp.models.devices import choose_hardware
from eacp.models.network import Network
from eacp.schemas import validate


class Predictor:
    """Calibrates a model, then makes sets for new inputs. It works on a copy, so the model is never changed.

    Args:
        model: Any module that maps a batch to logits.
        method: A rule such as ``ecp2``, or a method that adapts, such as ``eacp2``.
        alpha: The share of misses allowed.
        device: ``auto``, ``cpu``, ``cuda``, ``cuda:1`` or ``mps``. By default, where the model is.
        precision: ``fp32`` runs the model as it is; ``bf16``, ``fp16`` and ``auto`` use autocast.
        batch_size: For tensors and data sets. A loader keeps its own batches.
        protocol: ``"authors"`` takes the choices of the authors' code in place of the paper's text.
        adaptation: The keys of an experiment file's ``adaptation`` section.
        seed: Shuffles a tensor or data set before adapting, as class-sorted batches ruin batch statistics.

    Attributes:
        calibration: None until ``calibrate`` sets it. One from ``eacp.load_calibration`` may be assigned.
    """

    def __init__(
        self,
        model: nn.Module,
        method: str = "eacp2",
        alpha: float = 0.1,
        *,
        device: str | torch.device | None = None,
        precision: str = "fp32",
        batch_size: int = 64,
        protocol: ProtocolName = "default",
        adaptation: Mapping[str, Any] | None = None,
        seed: int = 0,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise InputError(f"The model is a {type(model).__name__}. Pass a torch.nn.Module, or use eacp.calibrate.")
        self._method = parse_method(method)
        if self._method.sees_labels:
            raise InputError(f"'{method}' needs test labels, which a Predictor never sees. Use eacp.calibrate.")
        self._alpha, self._protocol, self._seed = check_alpha(alpha), protocol, seed
        self._rule_settings = RuleSettings.under(protocol, batch_size=batch_size)
        self._adapter_settings = validate(AdapterSettings, dict(adaptation or {}))
        own_device = next((tensor.device for tensor in itertools.chain(model.parameters(), model.buffers())), "cpu")
        self._hardware = choose_hardware(str(device or own_device), precision)
        self._frozen = Network(_copy(model), self._hardware, features=False)
        self.calibration: Calibration | None = None
        if self._method.adapter != FROZEN:
            # A model that cannot adapt is refused now, not after calibrating.
            make_adapter(self._method.adapter, self._fresh_network(), self._adapter_settings.resolve(2, protocol))

    def calibrate(self, data: Any, labels: Any = None) -> "Predictor":
        """Calibrate the unadapted model on a loader or data set of (inputs, labels), or on a tensor and its labels."""
        logits, found = [], []
        for inputs, batch_labels in read_batches(data, self._rule_settings.batch_size):
            if labels is None and batch_labels is None:
                raise InputError("Calibration needs labels. Pass batches of (inputs, labels), or labels=.")
            logits.append(self._frozen_logits(inputs))
            found.append(batch_labels)
        outputs = _join(logits)
        if labels is None:
            labels = np.concatenate([to_numpy(batch_labels, "labels") for batch_labels in found])
        self.calibration = calibrate(outputs, labels, self._alpha)
        return self

    def predict(self, data: Any) -> PredictionSets:
        """Make a set for each input of a tensor, data set or loader, in the order given.

        A loader with ``shuffle=True`` counts as its data set: the sets are in the data set's order.

        Each call is one shift: it adapts from fresh weights, and takes u over its own inputs.
        """
        if self.calibration is None:
            raise InputError("This Predictor has no calibration yet. Call calibrate(loader) before predict.")
        order_matters = self._method.adapter != FROZEN or self._protocol == "authors"
        order = shuffled_order(data, self._seed) if order_matters else None
        batches = (inputs for inputs, _ in read_batches(data, self._rule_settings.batch_size, order))
        if self._method.adapter == FROZEN:
            logits = [self._frozen_logits(inputs) for inputs in batches]
        else:
            logits = self._adapt(batches, self.calibration.n_classes)

        joined = _join(logits)
        outputs = as_outputs(joined if order is None else joined[np.argsort(order)], probabilities=False)
        outputs.arrival = order
        settings = replace(self._rule_settings, batch_size=len(logits[0]))
        return predict_sets(self.calibration, outputs, self._method.rule, settings)

    # Gradients must flow even where the caller has switched them off for serving.
    @torch.inference_mode(False)
    def _adapt(self, batches: Iterable[Tensor], n_classes: int) -> list[Tensor]:
        settings = self._adapter_settings.resolve(n_classes, self._protocol)
        adapter = make_adapter(self._method.adapter, self._fresh_network(), settings)

        def run(inputs: Tensor, *, learn: bool) -> Tensor:
            with _explaining_misfit(inputs):
                return run_batch(adapter, inputs, learn=learn).logits.cpu()

        # The copy is an ordinary tensor outside the caller's graph, whatever the original was.
        batches = (inputs.detach().clone() for inputs in batches)
        learn_first = settings.predict == "after_pass"
        if learn_first:
            batches = list(batches)
            for inputs in batches:
                run(inputs, learn=True)
        logits = [run(inputs, learn=not learn_first) for inputs in batches]
        report_counts(adapter.counts, self._method.adapter)
        return logits

    def _frozen_logits(self, inputs: Tensor) -> Tensor:
        with _explaining_misfit(inputs):
            return self._frozen.predict_frozen(inputs).logits.cpu()

    def _fresh_network(self) -> Network:
        return Network(_copy(self._frozen.model), self._hardware, features=False)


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


def _join(logits: list[Tensor]) -> Tensor:
    if not logits:
        raise InputError("There are no inputs. Pass at least one; a generator can be read only once.")
    return torch.cat(logits)
