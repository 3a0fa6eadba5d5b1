"""Prediction sets straight from a PyTorch model."""

import itertools
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from eacp.adaptation import ADAPTERS, describe_adapter, resolve_settings
from eacp.adaptation.norms import check_layers
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.arrays import Ints, check_alpha, to_numpy
from eacp.conformal.calibration import Calibration, calibrate_on, predict_sets, with_features
from eacp.conformal.evidence import Evidence
from eacp.conformal.labelled import check_labels
from eacp.conformal.outputs import Outputs, as_outputs
from eacp.conformal.rules.settings import ProtocolName, RuleSettings
from eacp.conformal.sets import PredictionSets
from eacp.conformal.window import Window, fewest_rows, usable_rule
from eacp.errors import InputError, warn
from eacp.methods import parse_method
from eacp.models.batches import read_batches, shuffled_order
from eacp.models.devices import choose_hardware
from eacp.models.network import Forward
from eacp.models.packing import Architecture
from eacp.plugins import load_plugins
from eacp.predictor.live import LiveModel, join
from eacp.predictor.saving import Saved, read_predictor, write_predictor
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
        window: The latest inputs that a rule looks at in a call with under 2/α of its own. With 0, it looks at none.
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
        window: int = 256,
    ) -> None:
        if not isinstance(model, nn.Module):
            raise InputError(f"The model is a {type(model).__name__}. Pass a torch.nn.Module, or use eacp.calibrate.")
        load_plugins()
        self._method = parse_method(method)
        if self._method.sees_labels:
            raise InputError(f"'{method}' needs test labels, which a Predictor never sees. Use eacp.calibrate.")
        if not isinstance(window, int) or window < 0:
            raise InputError(f"window is {window!r}. Use a number of inputs, or 0 for no window.")
        self._alpha, self._protocol, self._window_size = check_alpha(alpha), protocol, window
        self._rule_settings = RuleSettings.under(protocol, batch_size=batch_size, seed=seed)
        self._adapter_settings = validate(AdapterSettings, dict(adaptation or {}))
        own_device = next((tensor.device for tensor in itertools.chain(model.parameters(), model.buffers())), "cpu")
        hardware = choose_hardware(str(device or own_device), precision)
        self._live = LiveModel(model, hardware, features=self._method.rule.uses_features)
        self._adapter = ADAPTERS.get(self._method.adapter)
        self._calibration: Calibration | None = None
        self.reset()
        if self._adapter and self._adapter.needs:
            # A model that cannot adapt is refused now, not after calibrating.
            check_layers(self._live.frozen.model, self._method.adapter, self._adapter.needs)

    @property
    def calibration(self) -> Calibration | None:
        """None until ``calibrate`` sets it. This model's, from ``eacp.load_calibration``, may be assigned."""
        return self._calibration

    @calibration.setter
    def calibration(self, calibration: Calibration) -> None:
        if not isinstance(calibration, Calibration):
            raise InputError(f"That is a {type(calibration).__name__}. Assign eacp.load_calibration(path).")
        calibration._origin.refuse_other_model(self._live.origin, "The calibration")
        self._for_method(calibration)
        self._calibration = calibration

    def calibrate(self, data: Any, labels: Any = None) -> "Predictor":
        """Calibrate on a loader or data set of (inputs, labels), or on a tensor and its labels.

        If the rule compares test with calibration outputs, as ``auto`` does, the data also goes through the adapter.
        """
        data = list(data) if self._method.adapts_on_calibration and isinstance(data, Iterator) else data
        forwards, found = [], []
        for inputs, batch_labels in read_batches(data, self._rule_settings.batch_size):
            if labels is None and batch_labels is None:
                raise InputError("Calibration needs labels. Pass batches of (inputs, labels), or labels=.")
            forwards.append(self._live.run_frozen(inputs))
            found.append(batch_labels)
        outputs = _as_outputs(forwards, order=None, probabilities=None)
        if labels is None:
            labels = np.concatenate([to_numpy(batch_labels, "labels") for batch_labels in found])
        labels = check_labels(labels, outputs.n_rows, outputs.n_classes)
        calibration = replace(calibrate_on(Evidence(outputs, labels), self._alpha), _origin=self._live.origin)

        if self._adapter and self._adapter.needs_fisher:
            self._live.learn_fisher(self._resolved(outputs.n_classes), self._batches(data)[0])
        if self._adapter and self._method.rule.compares_outputs:
            batches, order = self._batches(data)
            evidence = Evidence(_as_outputs(self._run(batches, outputs.n_classes), order), labels)
            origin = replace(self._live.origin, adapter=self._adapter_description(outputs.n_classes))
            calibration = replace(calibration, _adapted=replace(calibrate_on(evidence, self._alpha), _origin=origin))
        self._calibration = calibration
        self.reset()
        return self

    def predict(self, data: Any) -> PredictionSets:
        """Make a set for each input of a tensor, data set or loader, in the order given.

        A loader with ``shuffle=True`` counts as its data set: the sets are in the data set's order.

        A call with at least 2/α inputs is one shift: it adapts from fresh weights, and the rule looks at its inputs
        alone. A smaller call runs the frozen model, and the rule looks at the window of latest inputs.
        """
        return self._predict(data)[0]

    def reset(self) -> None:
        """Forget the window of latest inputs."""
        self._window, self._small_calls = Window(max(self._window_size, 1)), 0

    def save(self, folder: str | os.PathLike[str], architecture: Architecture | None = None) -> None:
        """Write a new folder, with no pickle, that ``eacp.load_predictor`` and MLflow read.

        Args:
            architecture: A name such as ``torchvision:resnet18``, or an importable function that builds the model.
                Not needed for models of timm and transformers, or a class that takes no arguments.
        """
        options = {
            "method": self._method.name,
            "precision": self._live.origin.precision,
            "batch_size": self._rule_settings.batch_size,
            "protocol": self._protocol,
            "adaptation": self._adapter_settings.model_dump(mode="json", exclude_unset=True),
            "seed": self._rule_settings.seed,
            "window": self._window_size,
        }
        calibration = self._calibrated()
        if self._method.rule.uses_features:
            raise InputError(f"{self._method.name} needs the calibration outputs, which are not saved. Use auto.")
        write_predictor(
            Path(folder), Saved(self._live.frozen.model, options, calibration, self._live.fisher), architecture
        )

    def _predict(self, data: Any) -> tuple[PredictionSets, Outputs]:
        calibration = self._calibrated()
        fewest = fewest_rows(calibration.alpha) if self._window_size else 0
        self._window.size = max(self._window.size, fewest)
        batches, order = self._batches(data)
        first: list[Tensor] = []
        while sum(map(len, first)) < fewest and (inputs := next(batches, None)) is not None:
            first.append(inputs.clone())  # a loader may use its buffer again
        if sum(map(len, first)) < fewest:
            return self._predict_few(calibration, join(list(map(self._live.run_frozen, first)), order))

        forwards = self._run(itertools.chain(first, batches), calibration.n_classes)
        outputs = _as_outputs(forwards, order)
        settings = replace(self._rule_settings, batch_size=len(forwards[0].logits))
        sets = predict_sets(self._for_method(calibration), outputs, self._method.rule, settings)
        if self._window_size and not self._adapter:
            self._window.extend(*(part[-self._window.size :].numpy() for part in join(forwards, order)))
        return sets, outputs

    def _predict_few(self, calibration: Calibration, forward: Forward) -> tuple[PredictionSets, Outputs]:
        own = _as_outputs([forward], order=None)
        recent = self._window.extend(forward.logits.numpy(), forward.features.numpy())
        outputs = recent if self._method.rule.pools_rows else own
        rule = usable_rule(self._method.rule, outputs.n_rows, calibration.alpha)
        fewest = fewest_rows(calibration.alpha)
        if self._adapter and not self._small_calls:
            warn(f"Calls with under {fewest} inputs are too small to adapt on, so they run the frozen model.")
        if rule is not self._method.rule and not self._small_calls:
            warn(
                f"{self._method.rule.name} needs {fewest} inputs to judge a shift. Until then, the sets are splitcp's."
            )
        # With one seed, a rule that draws lots would draw the same one for every single input.
        seed = self._rule_settings.seed + self._small_calls
        settings = replace(self._rule_settings, quantile_over="test_set", seed=seed)
        self._small_calls += 1
        return predict_sets(calibration, outputs, rule, settings)._last(own.n_rows), own

    def _calibrated(self) -> Calibration:
        if self._calibration is None:
            raise InputError("This Predictor has no calibration yet. Call calibrate(loader) first.")
        if self._adapter and self._adapter.needs_fisher and self._live.fisher is None:
            raise InputError(
                f"{self._method.adapter} learns from the calibration inputs. Call calibrate(loader) first."
            )
        return self._calibration

    def _for_method(self, calibration: Calibration) -> Calibration:
        if not (self._adapter and self._method.rule.compares_outputs):
            return calibration
        return calibration._through(self._adapter_description(calibration.n_classes), self._method.name, "this one")

    def _batches(self, data: Any) -> tuple[Iterator[Tensor], Ints | None]:
        is_shuffled = self._adapter or self._protocol == "authors"
        order = shuffled_order(data, self._rule_settings.seed) if is_shuffled else None
        return (inputs for inputs, _ in read_batches(data, self._rule_settings.batch_size, order)), order

    def _run(self, batches: Iterator[Tensor], n_classes: int) -> list[Forward]:
        if self._adapter:
            return self._live.adapt(self._method.adapter, self._resolved(n_classes), batches)
        return list(map(self._live.run_frozen, batches))

    def _resolved(self, n_classes: int) -> AdapterSettings:
        return resolve_settings(self._method.adapter, self._adapter_settings, n_classes, self._protocol)

    def _adapter_description(self, n_classes: int) -> dict[str, Any]:
        return describe_adapter(self._method.adapter, self._adapter_settings, n_classes, self._protocol)


def load_predictor(folder: str | os.PathLike[str], *, device: str | torch.device = "cpu") -> Predictor:
    """Read a folder that ``Predictor.save`` wrote. It imports the function that builds the model, if it names one."""
    saved = read_predictor(Path(folder))
    predictor = Predictor(saved.model, alpha=saved.calibration.alpha, device=device, **saved.options)
    if saved.options["precision"] == "bf16" and choose_hardware(str(device)).precision != "bf16":
        warn(f"This predictor was saved in bf16, which {device} here lacks, so it will be slow. Save it in fp32.")
    predictor.calibration, predictor._live.fisher = saved.calibration, saved.fisher
    return predictor


def _as_outputs(forwards: list[Forward], order: Ints | None, probabilities: bool | None = False) -> Outputs:
    logits, features = join(forwards, order)
    outputs = with_features(as_outputs(logits, probabilities), features if features.numel() else None)
    outputs.arrival = order
    return outputs
