"""Prediction sets straight from a PyTorch model."""

import itertools
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from eacp.adaptation import ADAPTERS, check_inputs, check_layers, describe_adapter, resolve_settings
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.arrays import Ints, check_alpha
from eacp.conformal.calibration import Calibration, calibrate_on, predict_sets, with_features
from eacp.conformal.classes import Name
from eacp.conformal.evidence import Evidence
from eacp.conformal.frames import check_classes, check_labels
from eacp.conformal.outputs import Outputs, as_outputs
from eacp.conformal.rules.settings import ProtocolName, RuleSettings
from eacp.conformal.sets import PredictionSets
from eacp.conformal.threads import Turns
from eacp.conformal.tripwire import warn_of_labels
from eacp.data.schemas import validate
from eacp.errors import InputError, warn
from eacp.inference.batches import Numbered, PairedWith, Rows, read_batches
from eacp.inference.live import TRIAL_ROWS, LiveModel, check_reading, join, read_as_probabilities
from eacp.models.hardware import choose_hardware
from eacp.models.inspection import batch_norm_layers, norm_layers
from eacp.models.network import Forward
from eacp.models.packing import Architecture
from eacp.plugins import load_plugins
from eacp.predict.method import parse_method
from eacp.predict.policy import Window, fewest_rows, usable_rule
from eacp.predict.saved_predictor import Saved, check_savable, read_predictor, with_names_of, write_predictor
from eacp.store.states import State

USUAL_ALPHA = 0.1


class Predictor:
    """Calibrates a model, then makes sets for new inputs. It works on a copy, so the model is never changed.

    Args:
        model: Any module that maps a batch to logits.
        method: A rule such as ``ecp2``, or a method that adapts, such as ``eacp2``.
        alpha: The share of misses allowed. By default 0.1, or that of a calibration that is assigned.
        probabilities: Whether the model returns probabilities. By default its outputs decide, with a warning.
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
        alpha: float | None = None,
        *,
        probabilities: bool | None = None,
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
        if probabilities not in (None, True, False):
            raise InputError(f"probabilities is {probabilities!r}. Use True, False or None.")
        self._alpha, self._alpha_was_given = check_alpha(USUAL_ALPHA if alpha is None else alpha), alpha is not None
        self._probabilities = None if probabilities is None else bool(probabilities)
        self._protocol, self._window_size = protocol, window
        self._rule_settings = RuleSettings.under(protocol, batch_size=batch_size, seed=seed)
        self._adapter_settings = validate(AdapterSettings, dict(adaptation or {}))
        own_device = next((tensor.device for tensor in itertools.chain(model.parameters(), model.buffers())), "cpu")
        hardware = choose_hardware(str(device or own_device), precision)
        self._adapter = ADAPTERS.get(self._method.adapter)
        self._live = LiveModel(model, hardware, features=self._method.rule.uses_features, adapts=bool(self._adapter))
        self._calibration: Calibration | None = None
        self._fisher: State | None = None
        self._is_tried = False
        # Calls share the window, and the hook that takes the model's features.
        self._turns = Turns()
        self.reset()
        if self._adapter:
            # A model that cannot adapt is refused now, not after calibrating.
            norms, batch_norms = norm_layers(self._live.frozen.model), batch_norm_layers(self._live.frozen.model)
            check_layers(self._method.adapter, "This model", has_norm=bool(norms), has_batch_norm=bool(batch_norms))

    @property
    def calibration(self) -> Calibration | None:
        """None until ``calibrate`` sets it. This model's, from ``eacp.load_calibration``, may be assigned."""
        return self._calibration

    @calibration.setter
    def calibration(self, calibration: Calibration) -> None:
        if not isinstance(calibration, Calibration):
            raise InputError(f"That is a {type(calibration).__name__}. Assign eacp.load_calibration(path).")
        calibration._origin.refuse_other_model(self._live.origin, "The calibration")
        if self._alpha_was_given and not math.isclose(calibration.alpha, self._alpha):
            raise InputError(
                f"The calibration was made for alpha = {calibration.alpha:g}, not {self._alpha:g}. Leave out alpha, "
                "or calibrate again."
            )
        if self._probabilities:
            check_reading(calibration)
        if self._method.rule.needs_calibration_outputs:
            calibration._require_evidence(self._method.name)
        self._for_method(calibration)
        self._calibration, self._is_tried = calibration, False

    def calibrate(
        self, data: Any, labels: Any = None, *, classes: Any = None, allow_chance: bool = False
    ) -> "Predictor":
        """Calibrate on a loader or data set of (inputs, labels), or on a tensor and its labels.

        If the rule compares test with calibration outputs, as ``auto`` does, the data also goes through the adapter.
        ``classes`` and ``allow_chance`` are as in ``eacp.calibrate``.
        """
        with self._turns:
            evidence = self._calibrate(data, labels, None if classes is None else check_classes(classes))
        if not allow_chance:
            warn_of_labels(evidence.outputs.summary.predicted, evidence.labels, evidence.outputs.n_classes)
        return self

    def _calibrate(self, data: Any, labels: Any, names: list[Name] | None) -> Evidence:
        rows = self._read(data, None if labels is None else "labels", shuffle=self._method.adapts_on_calibration)
        rows.ahead(TRIAL_ROWS)
        if labels is None:
            rows.require_labels()
        self._is_tried = False  # until this calibration is in place
        n_classes = self._try_out(rows, None)
        if names and len(names) != n_classes:
            raise InputError(f"classes has {len(names):,} names, but the model gives {n_classes:,}. List them all.")
        fisher, forwards, adapted = None, [], None

        def through_frozen(batch: Numbered) -> Numbered:
            forwards.append(self._live.run_frozen(batch))
            return batch

        if self._adapter and self._adapter.needs_fisher:
            settings = self._resolved(n_classes)
            fisher = self._live.learn_fisher(settings, rows.ahead(settings.fisher_images))
        if self._adapter and self._method.rule.compares_outputs:
            adapted = self._run(map(through_frozen, rows), n_classes, fisher)
        else:
            forwards += map(self._live.run_frozen, rows)

        outputs = _as_outputs([join(forwards, rows.order)], order=None)
        labels = check_labels(rows.labels() if labels is None else labels, outputs.n_rows, n_classes, names)
        calibration = self._calibrate_on(frozen := Evidence(outputs, labels), {})
        calibration = replace(calibration, _origin=replace(calibration._origin, class_names=names))
        if adapted:
            evidence = Evidence(_as_outputs(adapted, rows.order), labels)
            calibration = replace(
                calibration, _adapted=self._calibrate_on(evidence, self._adapter_description(n_classes))
            )
        self._calibration, self._fisher, self._is_tried = calibration, fisher, True
        self.reset()
        return frozen

    def predict(self, data: Any) -> PredictionSets:
        """Make a set for each input of a tensor, data set or loader, in the order given.

        A loader that shuffles counts as its data set: the sets are in the data set's order, or in that of a
        ``SubsetRandomSampler``'s indices. Any other loader or iterable keeps its own order.

        A call with at least 2/α inputs is one shift: it adapts from fresh weights, and the rule looks at its inputs
        alone. A smaller call runs the frozen model, and the rule looks at the window of latest inputs.
        """
        return self._predict(data)[0]._for_caller(self._calibrated().classes)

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
            "probabilities": self._live.gives_probabilities if self._is_tried else self._probabilities,
        }
        calibration = self._calibrated()
        check_savable(self._method)
        saved = Saved(self._live.frozen.model, options, calibration, self._fisher)
        write_predictor(Path(folder), saved, architecture, self._live.trial)

    def _predict(self, data: Any) -> tuple[PredictionSets, Outputs]:
        with self._turns:
            return self._predict_in_turn(data)

    def _predict_in_turn(self, data: Any) -> tuple[PredictionSets, Outputs]:
        calibration = self._calibrated()
        fewest = fewest_rows(calibration.alpha) if self._window_size else 0
        self._window.size = max(self._window.size, fewest)
        rows = self._read(data, "sets", shuffle=bool(self._adapter) or self._protocol == "authors")
        if not self._is_tried:
            self._try_out(rows, calibration)
            self._is_tried = True
        if sum(len(inputs) for inputs, _ in rows.ahead(max(fewest, 1))) < fewest:
            return self._predict_few(calibration, join(list(map(self._live.run_frozen, rows)), rows.order))

        forwards = self._run(rows, calibration.n_classes, self._fisher)
        outputs = _as_outputs(forwards, rows.order)
        settings = replace(self._rule_settings, batch_size=len(forwards[0].logits))
        sets = predict_sets(self._for_method(calibration), outputs, self._method.rule, settings)
        if self._window_size and not self._adapter:
            self._window.extend(*(part[-self._window.size :].numpy() for part in join(forwards, rows.order)))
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
        if self._adapter and self._adapter.needs_fisher and self._fisher is None:
            raise InputError(
                f"{self._method.adapter} learns from the calibration inputs. Call calibrate(loader) first."
            )
        return self._calibration

    def _for_method(self, calibration: Calibration) -> Calibration:
        if not (self._adapter and self._method.rule.compares_outputs):
            return calibration
        return calibration._through(self._adapter_description(calibration.n_classes), self._method.name, "this one")

    def _read(self, data: Any, paired_with: PairedWith, *, shuffle: bool) -> Rows:
        settings = self._rule_settings
        return Rows(read_batches(data, settings.batch_size, settings.seed if shuffle else None, paired_with))

    def _try_out(self, rows: Rows, calibration: Calibration | None) -> int:
        """Settle how the model's outputs are read. Returns the number of classes."""
        outputs = self._live.try_out(rows.ahead(TRIAL_ROWS))
        if self._adapter:
            check_inputs(self._method.adapter, rows.ahead(1)[0][0].shape)
        self._live.gives_probabilities = read_as_probabilities(self._probabilities, outputs, calibration)
        return outputs.shape[1]

    def _calibrate_on(self, evidence: Evidence, adapter: dict[str, Any]) -> Calibration:
        origin = replace(self._live.origin, adapter=adapter)
        # Its own predict then reads the model's outputs as they come.
        return replace(
            calibrate_on(evidence, self._alpha), _origin=origin, _probabilities=self._live.gives_probabilities
        )

    def _run(self, batches: Iterable[Numbered], n_classes: int, fisher: State | None) -> list[Forward]:
        if self._adapter:
            return self._live.adapt(self._method.adapter, self._resolved(n_classes), fisher, batches)
        return list(map(self._live.run_frozen, batches))

    def _resolved(self, n_classes: int) -> AdapterSettings:
        return resolve_settings(self._method.adapter, self._adapter_settings, n_classes, self._protocol)

    def _adapter_description(self, n_classes: int) -> dict[str, Any]:
        return describe_adapter(self._method.adapter, self._adapter_settings, n_classes, self._protocol)


def load_predictor(folder: str | os.PathLike[str], *, device: str | torch.device = "cpu") -> Predictor:
    """Read a folder that ``Predictor.save`` wrote. It imports the function that builds the model, if it names one."""
    saved = read_predictor(Path(folder))
    predictor = Predictor(saved.model, device=device, **saved.options)
    if saved.options["precision"] == "bf16" and choose_hardware(str(device)).precision != "bf16":
        warn(f"This predictor was saved in bf16, which {device} here lacks, so it will be slow. Save it in fp32.")
    predictor.calibration, predictor._alpha = saved.calibration, saved.calibration.alpha
    predictor._fisher = saved.fisher and with_names_of(predictor._live.frozen.model, saved.fisher)
    return predictor


def _as_outputs(forwards: list[Forward], order: Ints | None) -> Outputs:
    logits, features = join(forwards, order)
    outputs = with_features(as_outputs(logits, False), features if features.numel() else None)
    outputs.arrival = order
    return outputs
