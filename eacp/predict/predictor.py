"""Prediction sets straight from a model: a torch module, a text pipeline, or anything with ``predict_proba``."""

import os
import threading
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eacp.adaptation import FROZEN
from eacp.conformal.arrays import check_alpha
from eacp.conformal.calibration import Calibration
from eacp.conformal.classes import as_name
from eacp.conformal.evidence import Evidence
from eacp.conformal.frames import check_classes, check_labels
from eacp.conformal.indexed import by_position, index_of
from eacp.conformal.known import check_none_labels, read_known
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules import rule_settings
from eacp.conformal.rules.base import ProtocolName
from eacp.conformal.sets import PredictionSets
from eacp.conformal.stats import calibrate_on
from eacp.conformal.tripwire import warn_of_labels
from eacp.errors import InputError, beyond_core, warn
from eacp.plugins import load_plugins
from eacp.predict.engines import ModelEngine, fit_to_model, kind_of, name_classes
from eacp.predict.method import parse_method
from eacp.predict.policy import USUAL_ALPHA, Policy, Window, fewest_rows, refuse_unsavable

if TYPE_CHECKING:
    import torch

    from eacp.models.packing import Architecture


class _Turns:
    """A lock that does not keep its owner from being copied or pickled."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type["_Turns"], tuple[()]]:
        return _Turns, ()


class Predictor:
    """Calibrates a model, then makes sets for new inputs. It works on a copy, so the model is never changed.

    Args:
        model: A torch module that maps a batch to logits, a transformers text-classification pipeline, or a fitted
            classifier with ``predict_proba``.
        method: A rule such as ``auto``, or for a network a method that adapts. By default ``eacp2`` for a torch
            module, and ``auto`` for any other model.
        alpha: The share of misses allowed. By default 0.1, or that of a calibration that is assigned.
        probabilities: Whether the model returns probabilities. By default its outputs decide, with a warning.
        device: ``auto``, ``cpu``, ``cuda``, ``cuda:1`` or ``mps``. By default, where the model is.
        precision: ``fp32`` runs the model as it is; ``bf16``, ``fp16`` and ``auto`` use autocast.
        batch_size: For tensors, data sets and texts. A loader keeps its own batches.
        protocol: ``"authors"`` takes the choices of the authors' code in place of the paper's text.
        adaptation: The keys of an experiment file's ``adaptation`` section.
        seed: Shuffles a tensor or data set before adapting, as class-sorted batches ruin batch statistics.
        window: The latest inputs that a rule looks at in a call with under 2/α of its own. With 0, it looks at none.
        settings: The rule's, as in ``Calibration.predict``: ``beta``, ``penalty``, ``radius`` and so on.
    """

    def __init__(
        self,
        model: Any,
        method: str | None = None,
        alpha: float | None = None,
        *,
        probabilities: bool | None = None,
        device: "str | torch.device | None" = None,
        precision: str = "fp32",
        batch_size: int = 64,
        protocol: ProtocolName = "default",
        adaptation: Mapping[str, Any] | None = None,
        seed: int = 0,
        window: int = 256,
        **settings: Any,
    ) -> None:
        kind = kind_of(model)
        load_plugins()
        self._method = parse_method(kind.default_method if method is None else method)
        if self._method.sees_labels:
            raise InputError(f"'{method}' needs test labels, which a Predictor never sees. Use eacp.calibrate.")
        if not isinstance(window, int) or window < 0:
            raise InputError(f"window is {window!r}. Use a number of inputs, or 0 for no window.")
        if probabilities not in (None, True, False):
            raise InputError(f"probabilities is {probabilities!r}. Use True, False or None.")
        self._alpha, self._alpha_was_given = check_alpha(USUAL_ALPHA if alpha is None else alpha), alpha is not None
        self._settings = rule_settings(protocol, batch_size=batch_size, seed=seed, **settings)
        probabilities = None if probabilities is None else bool(probabilities)
        running = {"device": device, "precision": precision, "adaptation": adaptation, "probabilities": probabilities}
        self._engine = kind.make_engine(model, self._method, protocol, **running)
        self._options: dict[str, Any] = {
            "method": self._method.name,
            "batch_size": batch_size,
            "protocol": protocol,
            "seed": seed,
            "window": window,
            **self._engine.options,
            **{name: as_name(value) for name, value in settings.items() if value is not None},
        }
        self._policy: Policy | None = None
        self._is_prepared = False
        # Calls share the window, and the hook that takes the model's features.
        self._turns = _Turns()
        self.reset()

    @property
    def calibration(self) -> Calibration | None:
        """None until ``calibrate`` sets it. This model's, from ``eacp.load_calibration``, may be assigned."""
        return Calibration(self._policy.calibration) if self._policy else None

    @calibration.setter
    def calibration(self, calibration: Calibration) -> None:
        if not isinstance(calibration, Calibration):
            raise InputError(f"That is a {type(calibration).__name__}. Assign eacp.load_calibration(path).")
        stats, engine = calibration._stats, self._engine.renewed()
        stats.origin.refuse_other_model(engine.origin, "The calibration")
        stats.require_alpha(self._alpha if self._alpha_was_given else None, "The calibration", "alpha")
        policy = Policy(self._method, fit_to_model(stats, engine), self._settings)
        policy.check(engine.describe_adapter(stats.n_classes), "this one", f"Call {engine.calibrate_call}.")
        with self._turns:
            if engine.origin.fingerprint is None:  # the model may have been fitted again since the window was filled
                self.reset()
            self._engine, self._policy, self._is_prepared = engine, policy, False

    def calibrate(
        self, data: Any, labels: Any = None, *, classes: Any = None, none_labels: Any = None, allow_chance: bool = False
    ) -> "Predictor":
        """Calibrate on held-out inputs and their labels, or on a loader or data set of (inputs, labels).

        If the rule compares test with calibration outputs, as ``auto`` does, the data also goes through the adapter.
        ``classes``, ``none_labels`` and ``allow_chance`` are as in ``eacp.calibrate``.
        """
        names = None if classes is None else check_classes(classes)
        none_labels = check_none_labels(none_labels)
        with self._turns:
            engine, paired_with = self._engine.renewed(), None if labels is None else "labels"
            rows = self._read(engine, data, paired_with, shuffle=self._method.adapts_on_calibration)
            if labels is None:
                rows.require_labels()
            engine.prepare(rows, None)
            names = name_classes(engine, names, "classes")
            if self._method.needs_fisher:
                engine.learn_fisher(rows)

            found = engine.run(rows, self._method.calibration_adapters)
            frozen = found.pop(FROZEN)
            frozen.origin = replace(frozen.origin, class_names=names)
            labels = check_labels(
                rows.labels() if labels is None else labels, frozen.n_rows, frozen.n_classes, names, none_labels
            )
            evidence = Evidence.of(frozen, labels)
            evidence.say_left_out()
            stats = calibrate_on(evidence, self._alpha, *(Evidence.of(each, labels) for each in found.values()))
            stats = stats.with_none_labels(none_labels)
            # Its own predict then reads the model's outputs as they come.
            stats = replace(stats, are_probabilities=engine.gives_probabilities)
            self._engine, self._policy, self._is_prepared = engine, Policy(self._method, stats, self._settings), True
            self.reset()
        if engine.gives_probabilities and self._method.rule.pools_rows and (stats.scores.confidence == 1).all():
            warn(
                f"The model is certain of every row, as a single tree is, so neither {self._method.name} nor an "
                "estimate can see a shift. Use a smoother model, such as a forest, or a few labels with certified."
            )
        if not allow_chance:
            warn_of_labels(evidence.outputs.summary.predicted, evidence.labels, frozen.n_classes)
        return self

    def predict(
        self, data: Any, *, known: Any = None, confidence: float | None = None, p_values: bool = False
    ) -> PredictionSets:
        """Make a set for each input, in the order given.

        A loader that shuffles counts as its data set: the sets are in the data set's order, or in that of a
        ``SubsetRandomSampler``'s indices. Any other loader or iterable keeps its own order.

        A call with at least 2/α inputs is one shift: it adapts from fresh weights, and the rule looks at its inputs
        alone. A smaller call runs the frozen model, and the rule looks at the window of latest inputs.

        ``known`` and ``confidence`` are for the rule ``certified``, as in ``Calibration.predict``. A method that
        adapts has ``sets.p_values`` only with ``p_values=True``, as they take a pass through the frozen model too.
        """
        with self._turns:
            if known is None and confidence is None:
                sets = self._predict(data, p_values=p_values)[0]
            else:
                policy, outputs, few = self._run_labelled(data, known, confidence, p_values=p_values)
                sets = policy.apply(outputs, known=few)
            return sets._for_caller(self._calibrated().calibration.origin.class_names, index_of(data, len(sets)))

    def certify(self, data: Any, known: Any, *, confidence: float | None = None) -> "Predictor":
        """Let the method ``certified`` serve later inputs like these with no further labels, also once it is saved."""
        with self._turns:
            policy, outputs, few = self._run_labelled(data, {} if known is None else known, confidence)
            self._policy = replace(policy.certified(outputs, few), settings=self._settings)
        return self

    def reset(self) -> None:
        """Forget the window of latest inputs."""
        self._window, self._small_calls = Window(0, 0), 0

    def save(self, folder: str | os.PathLike[str], architecture: "Architecture | None" = None) -> None:
        """Write a new folder, with no pickle, that ``eacp.load_predictor`` and MLflow read.

        A model with ``predict_proba`` has no such form. Save its ``calibration``, and assign that to a new Predictor.

        Args:
            architecture: A name such as ``torchvision:resnet18``, or an importable function that builds the model.
                Not needed for models of timm and transformers, or a class that takes no arguments.
        """
        engine = self._engine
        model, trial = engine.parts_to_save()
        from eacp.predict.saved_predictor import Saved, write_predictor

        policy = self._calibrated()
        refuse_unsavable(self._method, self._settings, as_file=False)
        options = self._options | ({"probabilities": engine.gives_probabilities} if self._is_prepared else {})
        write_predictor(Path(folder), Saved(model, options, policy.calibration, engine.fisher), architecture, trial)

    def _predict(self, data: Any, *, p_values: bool = False) -> tuple[PredictionSets, Outputs]:
        with self._turns:
            policy, method = self._calibrated(), self._method
            rows = self._prepared(data)
            if not self._options["window"]:
                outputs = policy.run(self._engine, rows, method.adapter, with_frozen=p_values)[method.adapter]
                return policy.apply(outputs), outputs

            fewest = fewest_rows(policy.calibration.alpha)
            self._window.size, self._window.tops_up_below = max(self._options["window"], fewest), fewest
            found = policy.predict(self._engine, rows, self._window, lot=self._small_calls, with_p_values=p_values)
            is_first_small = found.is_small and not self._small_calls
            self._small_calls += found.is_small
        if is_first_small and method.adapts:
            warn(f"Calls with under {fewest} inputs are too small to adapt on, so they run the frozen model.")
        if is_first_small and method.rule.pools_rows and not found.is_judged:
            warn(f"{method.rule.name} needs {fewest} inputs to judge a shift. Until then, the sets are splitcp's.")
        return found.sets, found.outputs

    def _run_labelled(
        self, data: Any, known: Any, confidence: float | None, *, p_values: bool = False
    ) -> tuple[Policy, Outputs, Any]:
        policy, adapter = self._calibrated(), self._method.adapter
        policy = replace(
            policy,
            settings=replace(
                self._settings, confidence=self._settings.confidence if confidence is None else confidence
            ),
        )
        outputs = policy.run(self._engine, self._prepared(data), adapter, with_frozen=p_values)[adapter]
        known = by_position(known, index_of(data, outputs.n_rows))
        origin = policy.calibration.origin
        reading = (outputs.n_rows, outputs.n_classes, origin.class_names, origin.none_labels)
        return policy, outputs, None if known is None else read_known(known, *reading)

    def _prepared(self, data: Any) -> Any:
        shuffle = self._method.adapts or self._options["protocol"] == "authors"
        rows = self._read(self._engine, data, "sets", shuffle=shuffle)
        if not self._is_prepared:
            self._engine.prepare(rows, self._calibrated().calibration)
            self._is_prepared = True
        return rows

    def _calibrated(self) -> Policy:
        if self._policy is None:
            raise InputError(f"This Predictor has no calibration yet. Call {self._engine.calibrate_call} first.")
        if self._method.needs_fisher and self._engine.fisher is None:
            raise InputError(
                f"{self._method.adapter} learns from the calibration inputs. Call {self._engine.calibrate_call} first."
            )
        return self._policy

    def _read(self, engine: ModelEngine, data: Any, paired_with: str | None, *, shuffle: bool) -> Any:
        return engine.read(data, self._settings.batch_size, self._settings.seed if shuffle else None, paired_with)


def load_predictor(folder: str | os.PathLike[str], *, device: "str | torch.device" = "cpu") -> Predictor:
    """Read a folder that ``Predictor.save`` wrote. It imports the function that builds the model, if it names one."""
    with beyond_core("eacp.load_predictor"):
        from eacp.models.hardware import choose_hardware
        from eacp.predict.saved_predictor import read_predictor, with_names_of

    saved = read_predictor(Path(folder))
    predictor = Predictor(saved.model, device=device, **saved.options)
    if saved.options["precision"] == "bf16" and choose_hardware(str(device)).precision != "bf16":
        warn(f"This predictor was saved in bf16, which {device} here lacks, so it will be slow. Save it in fp32.")
    predictor.calibration, predictor._alpha = Calibration(saved.calibration), saved.calibration.alpha
    predictor._engine.fisher = saved.fisher and with_names_of(predictor._engine.parts_to_save()[0], saved.fisher)
    return predictor
