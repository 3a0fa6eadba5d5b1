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

from eacp.adaptation import ADAPTERS, make_adapter
from eacp.adaptation.base import run_batch
from eacp.adaptation.counts import report_counts
from eacp.adaptation.eata import estimate_fisher
from eacp.adaptation.norms import check_layers
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.arrays import Ints, check_alpha, check_labels, to_numpy
from eacp.conformal.calibration import Calibration, calibrate_on, predict_sets, with_features
from eacp.conformal.evidence import Evidence
from eacp.conformal.outputs import Outputs, as_outputs
from eacp.conformal.rules.settings import ProtocolName, RuleSettings
from eacp.conformal.sets import PredictionSets
from eacp.errors import EacpError, InputError, explain
from eacp.methods import parse_method
from eacp.models.batches import read_batches, shuffled_order
from eacp.models.devices import choose_hardware
from eacp.models.network import Forward, Network
from eacp.plugins import load_plugins
from eacp.schemas import validate
from eacp.store.states import State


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
        load_plugins()
        self._method = parse_method(method)
        if self._method.sees_labels:
            raise InputError(f"'{method}' needs test labels, which a Predictor never sees. Use eacp.calibrate.")
        self._alpha, self._protocol, self._seed = check_alpha(alpha), protocol, seed
        self._rule_settings = RuleSettings.under(protocol, batch_size=batch_size, seed=seed)
        self._adapter_settings = validate(AdapterSettings, dict(adaptation or {}))
        own_device = next((tensor.device for tensor in itertools.chain(model.parameters(), model.buffers())), "cpu")
        self._hardware = choose_hardware(str(device or own_device), precision)
        self._frozen = Network(_copy(model), self._hardware, features=self._method.rule.uses_features)
        self._adapter = ADAPTERS.get(self._method.adapter)
        self._fisher: State | None = None
        self.calibration: Calibration | None = None
        if self._adapter and self._adapter.needs:
            # A model that cannot adapt is refused now, not after calibrating.
            check_layers(self._frozen.model, self._method.adapter, self._adapter.needs)

    def calibrate(self, data: Any, labels: Any = None) -> "Predictor":
        """Calibrate on a loader or data set of (inputs, labels), or on a tensor and its labels.

        The model is not adapted for this, unless the rule compares test with calibration outputs, as ``wcp`` does.
        """
        reads_again = self._adapter and (self._adapter.needs_fisher or self._method.rule.compares_outputs)
        data = list(data) if reads_again and isinstance(data, Iterator) else data
        forwards, found = [], []
        for inputs, batch_labels in read_batches(data, self._rule_settings.batch_size):
            if labels is None and batch_labels is None:
                raise InputError("Calibration needs labels. Pass batches of (inputs, labels), or labels=.")
            forwards.append(self._run_frozen(inputs))
            found.append(batch_labels)
        outputs = _join(forwards, order=None, probabilities=None)
        if labels is None:
            labels = np.concatenate([to_numpy(batch_labels, "labels") for batch_labels in found])
        if self._adapter and self._adapter.needs_fisher:
            self._fisher = self._estimate_fisher(data)
        if self._adapter and self._method.rule.compares_outputs:
            outputs, _ = self._run(data, outputs.n_classes)
        evidence = Evidence(outputs, check_labels(labels, outputs.n_rows, outputs.n_classes))
        self.calibration = calibrate_on(evidence, self._alpha)
        return self

    def predict(self, data: Any) -> PredictionSets:
        """Make a set for each input of a tensor, data set or loader, in the order given.

        A loader with ``shuffle=True`` counts as its data set: the sets are in the data set's order.

        Each call is one shift: it adapts from fresh weights, and takes u over its own inputs.
        """
        if self.calibration is None:
            raise InputError("This Predictor has no calibration yet. Call calibrate(loader) before predict.")
        if self._adapter and self._adapter.needs_fisher and self._fisher is None:
            raise InputError(
                f"{self._method.adapter} learns from the calibration inputs. Call calibrate(loader) first."
            )
        outputs, batch_size = self._run(data, self.calibration.n_classes)
        settings = replace(self._rule_settings, batch_size=batch_size)
        return predict_sets(self.calibration, outputs, self._method.rule, settings)

    def _run(self, data: Any, n_classes: int) -> tuple[Outputs, int]:
        """The method's outputs in the data's order, and the size of its batches."""
        order = shuffled_order(data, self._seed) if self._adapter or self._protocol == "authors" else None
        batches = (inputs for inputs, _ in read_batches(data, self._rule_settings.batch_size, order))
        forwards = self._adapt(batches, n_classes) if self._adapter else list(map(self._run_frozen, batches))
        return _join(forwards, order, probabilities=False), len(forwards[0].logits)

    # Gradients must flow even where the caller has switched them off for serving.
    @torch.inference_mode(False)
    def _adapt(self, batches: Iterable[Tensor], n_classes: int) -> list[Forward]:
        name, settings = self._method.adapter, self._adapter_settings.resolve(n_classes, self._protocol)
        adapter = make_adapter(name, self._fresh_network(), settings, self._fisher)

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
    def _estimate_fisher(self, data: Any) -> State:
        def first_batches(wanted: int) -> Iterator[Tensor]:
            for inputs, _ in read_batches(data, self._rule_settings.batch_size, shuffled_order(data, self._seed)):
                yield _detached(inputs[:wanted])
                if (wanted := wanted - len(inputs)) <= 0:
                    return

        return estimate_fisher(self._fresh_network(), first_batches(self._adapter_settings.fisher_images))

    def _run_frozen(self, inputs: Tensor) -> Forward:
        with _explaining_misfit(inputs):
            return _on_cpu(self._frozen.predict_frozen(inputs))

    def _fresh_network(self) -> Network:
        return Network(_copy(self._frozen.model), self._hardware, features=self._method.rule.uses_features)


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


def _join(forwards: list[Forward], order: Ints | None, probabilities: bool | None) -> Outputs:
    if not forwards:
        raise InputError("There are no inputs. Pass at least one; a generator can be read only once.")
    rows = slice(None) if order is None else torch.from_numpy(np.argsort(order))
    logits, features = (torch.cat(parts)[rows] for parts in zip(*forwards, strict=True))
    outputs = with_features(as_outputs(logits, probabilities), features if features.numel() else None)
    outputs.arrival = order
    return outputs
