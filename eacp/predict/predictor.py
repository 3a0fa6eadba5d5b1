"""Prediction sets straight from a model: a torch module, a text pipeline, or anything with ``predict_proba``."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eacp.adaptation import FROZEN
from eacp.conformal.arrays import check_alpha
from eacp.conformal.classes.frames import check_classes, check_labels, input_columns
from eacp.conformal.classes.names import as_name
from eacp.conformal.classes.pandas_index import aligned, index_of
from eacp.conformal.evidence import Evidence
from eacp.conformal.few_labels.decisions import Decisions
from eacp.conformal.few_labels.known import check_none_labels
from eacp.conformal.few_labels.triage import Limit
from eacp.conformal.origin import check_version
from eacp.conformal.rules import check_strata, rule_settings
from eacp.conformal.rules.base import ProtocolName
from eacp.conformal.rules.usual import usual_method, usual_settings
from eacp.conformal.sets.prediction_sets import PredictionSets
from eacp.conformal.stats import CalibrationStats, calibrate_on
from eacp.conformal.tripwire import check_calibration_labels
from eacp.errors import InputError, beyond_core, warn
from eacp.inference.live.estimator import EstimatorEngine
from eacp.plugins import load_plugins
from eacp.predict.calibration import Calibration
from eacp.predict.engines import engine_maker, fit_to_model, name_classes
from eacp.predict.method import Method, parse_method
from eacp.predict.policy import USUAL_ALPHA, Policy, give_groups, refuse_unsavable
from eacp.predict.predictor_state import PredictorState
from eacp.predict.window import USUAL_SIZE, Window

if TYPE_CHECKING:
    import torch

    from eacp.models.weights.packing import Architecture


class Predictor:
    """Calibrates a model, then makes sets for new inputs. It works on a copy, so the model is never changed.

    Args:
        model: A torch module that maps a batch to logits, a transformers text-classification pipeline, or a fitted
            classifier with ``predict_proba``.
        method: A rule such as ``auto``, or for a network a method that adapts. By default ``certified``
            if there are labels for it, else the one that an assigned calibration was made for, else ``auto``.
        alpha: The share of misses allowed. By default 0.1, or that of a calibration that is assigned.
        probabilities: Whether the model returns probabilities. By default its outputs tell.
        model_version: Your name for the model. Its calibration keeps that, and one that names another is refused.
        device: ``auto``, ``cpu``, ``cuda``, ``cuda:1`` or ``mps``. By default, where the model is.
        precision: ``fp32`` runs the model as it is; ``bf16``, ``fp16`` and ``auto`` use autocast.
        batch_size: For tensors, data sets and texts. A loader keeps its own size.
        protocol: ``"authors"`` takes the choices of the authors' code in place of the paper's text.
        adaptation: The keys of an experiment file's ``adaptation`` section.
        seed: Shuffles a tensor or data set before adapting, as class-sorted batches ruin batch statistics.
        window: The latest inputs that a rule looks at in a call with under 2/α of its own. With 0, it looks at none.
        settings: The rule's, as in ``Calibration.predict``: ``by_class``, ``non_empty``, ``beta`` and so on.
    """

    def __init__(
        self,
        model: Any,
        method: str | None = None,
        alpha: float | None = None,
        *,
        probabilities: bool | None = None,
        model_version: Any = None,
        device: "str | torch.device | None" = None,
        precision: str = "fp32",
        batch_size: int = 64,
        protocol: ProtocolName = "default",
        adaptation: Mapping[str, Any] | None = None,
        seed: int = 0,
        window: int = USUAL_SIZE,
        **settings: Any,
    ) -> None:
        load_plugins()
        if not isinstance(window, int) or window < 0:
            raise InputError(f"window is {window!r}. Use a number of inputs, or 0 for no window.")
        if probabilities not in (None, True, False):
            raise InputError(f"probabilities is {probabilities!r}. Use True, False or None.")
        if adaptation and method is None:
            raise InputError("adaptation is for a method that adapts, and the default does not. Name one, as eacp2.")
        self._alpha, self._alpha_was_given = check_alpha(USUAL_ALPHA if alpha is None else alpha), alpha is not None
        self._named, self._window, self._version = method, window, check_version(model_version)
        self._given = {name: as_name(value) for name, value in settings.items() if value is not None}
        self._given |= {"batch_size": batch_size, "seed": seed}
        self._given |= {} if protocol == "default" else {"protocol": protocol}
        probabilities = None if probabilities is None else bool(probabilities)
        self._running = {"device": device, "precision": precision, "probabilities": probabilities}
        self._adaptation = adaptation
        self._state = self._set_up(None, model)

    def _set_up(self, stats: CalibrationStats | None, model: Any = None) -> PredictorState:
        """For the method that was named, or else the one that this calibration calls for."""
        old = self._state if model is None else None
        usual = usual_method(stats, can_adapt=not (old and isinstance(old.engine, EstimatorEngine)))
        method = parse_method(usual if self._named is None else self._named)
        if method.sees_labels:
            raise InputError(f"'{method.name}' needs test labels, which a Predictor never sees. Use eacp.calibrate.")
        chosen: dict[str, Any] = {"protocol": "default"} | usual_settings(stats, method.rule) | self._given
        settings, protocol = rule_settings(**chosen), chosen["protocol"]
        check_strata(method.rule, settings)
        if old and (isinstance(old.engine, EstimatorEngine) or old.runs_alike(method, protocol)):
            engine = old.engine.renewed()
        else:
            model = old.engine.parts_to_save()[0] if old else model
            adaptation = self._adaptation or (stats and stats.purpose.sections.get("adaptation"))
            engine = engine_maker(model)(model, method, protocol, adaptation=adaptation, **self._running)
        return PredictorState(method, settings, engine, Window(self._window), chosen)

    @property
    def calibration(self) -> Calibration | None:
        """None until ``calibrate`` sets it. This model's, from ``eacp.load_calibration``, may be assigned."""
        return Calibration(self._state.policy.calibration) if self._state.policy else None

    @calibration.setter
    def calibration(self, calibration: Calibration) -> None:
        if not isinstance(calibration, Calibration):
            raise InputError(f"That is a {type(calibration).__name__}. Assign eacp.load_calibration(path).")
        with self._state.turns:
            state = self._set_up(stats := calibration._stats)
            stats.origin.refuse_other_model((engine := state.engine).origin, "The calibration")
            stats.origin.refuse_other_version(self._version, "The calibration")
            stats.require_alpha(self._alpha if self._alpha_was_given else None, "The calibration", "alpha")
            state.policy = Policy(state.method, fit_to_model(stats, engine), state.settings)
            state.policy.check(engine.describe_adapter(stats.n_classes), "this one", f"Call {engine.calibrate_call}.")
            self._state.take_over(state)

    def calibrate(
        self,
        data: Any,
        labels: Any = None,
        *,
        classes: Any = None,
        none_labels: Any = None,
        groups: Any = None,
        allow_chance: bool = False,
    ) -> "Predictor":
        """Calibrate on held-out inputs and their labels, or on a loader or data set of (inputs, labels).

        If the rule compares test with calibration outputs, as ``auto`` does, the data also goes through the adapter.
        ``classes``, ``none_labels``, ``groups`` and ``allow_chance`` are as in ``eacp.calibrate``. Labels and groups
        are in the order that ``predict`` describes.
        """
        names = None if classes is None else check_classes(classes)
        none_labels, index = check_none_labels(none_labels), index_of(data)
        labels, groups = aligned(labels, index, "labels"), aligned(groups, index, "groups")
        paired_with = "labels" if labels is not None else None if groups is None else "groups"
        with self._state.turns:
            state = self._set_up(None)
            method, engine = state.method, state.engine
            if groups is not None:
                check_strata(method.rule, replace(state.settings, by_class=False, by_group=True))
            rows = state.read(engine, data, paired_with, shuffle=method.adapts_on_calibration)
            if labels is None:
                rows.require_labels()
            engine.prepare(rows, None)
            names = name_classes(engine, names, "classes")
            if method.needs_fisher:
                engine.learn_fisher(rows)

            found = engine.run(rows, method.calibration_adapters)
            give_groups(found.values(), groups)
            frozen = found.pop(FROZEN)
            frozen.origin = replace(frozen.origin, class_names=names, inputs=input_columns(data), version=self._version)
            labels = check_labels(
                rows.labels() if labels is None else labels, frozen.n_rows, frozen.n_classes, names, none_labels
            )
            evidence = Evidence.of(frozen, labels)
            evidence.warn_of_rows()
            if not allow_chance:
                check_calibration_labels(evidence)
            stats = calibrate_on(evidence, self._alpha, *(Evidence.of(each, labels) for each in found.values()))
            stats = stats.with_none_labels(none_labels).settled()
            # Its own predict then reads the model's outputs as they come.
            stats = replace(stats, are_probabilities=engine.gives_probabilities, purpose=state.purpose())
            state.policy, state.is_prepared = Policy(method, stats, state.settings), True
            self._state.take_over(state)
            self.reset()
        return self

    def predict(
        self,
        data: Any,
        *,
        known: Any = None,
        confidence: float | None = None,
        by_class: bool | None = None,
        groups: Any = None,
        non_empty: bool | None = None,
        p_values: bool = False,
    ) -> PredictionSets:
        """Make a set for each input, in the order given.

        A loader that shuffles counts as its data set: the sets are in the data set's order, or in that of a
        ``SubsetRandomSampler``'s indices. An iterable keeps its own order. A loader with a sampler or a class of its
        own is refused.

        A call with at least 2/α inputs is one shift: it adapts from fresh weights, and the rule looks at its inputs
        alone. A smaller call runs the frozen model, and the rule looks at the window of latest inputs.

        It warns where the outputs show signs of shift, which ``sets.shift`` holds.

        ``known``, ``confidence``, ``by_class``, ``groups`` and ``non_empty`` are as in ``Calibration.predict``, and
        override the Predictor's own for this call. A method that adapts has ``sets.p_values`` only with
        ``p_values=True``, as they take a pass through the frozen model too.
        """
        with (state := self._state).turns:
            chosen = {"confidence": confidence, "by_class": by_class, "non_empty": non_empty}
            policy = state.calibrated(groups, self._method(has_known=known is not None), **chosen)
            if known is None and confidence is None:
                found = state.predict(policy, data, groups=groups, p_values=p_values)
                sets, sets.shift = found.sets, state.report_shift(policy, found)
            else:
                outputs, few = state.run_labelled(policy, data, known, groups, p_values=p_values)
                sets = policy.apply(outputs, known=few)
            return sets._for_caller(policy.calibration.origin.class_names, index_of(data, len(sets)))

    def certify(self, data: Any, known: Any, *, confidence: float | None = None, groups: Any = None) -> "Predictor":
        """Let the method ``certified`` serve later inputs like these with no further labels, also once it is saved."""
        with (state := self._state).turns:
            policy = state.calibrated(method=self._method(has_known=True), confidence=confidence)
            outputs, few = state.run_labelled(policy, data, {} if known is None else known, groups)
            state.policy = replace(policy.certified(outputs, few), settings=state.settings, said=set())
            state.method = policy.method
        return self

    def _method(self, *, has_known: bool) -> Method:
        is_settled = self._named is not None or not has_known
        return self._state.method if is_settled else parse_method(usual_method(None, has_known=True))

    def triage(
        self, data: Any, max_error: float = 0.1, confidence: float = 0.9, *, known: Any = None, groups: Any = None
    ) -> Decisions:
        """Which predictions to accept, as in ``Calibration.triage``.

        Without ``known`` the frozen model predicts, as only its rows are like the calibration's. The reviewer's
        ``sets`` are those of ``predict``, or with ``known`` those of ``certified``. ``groups`` shape only them.
        """
        return self._state.triage(data, Limit(max_error, confidence), known, groups)

    def reset(self) -> None:
        """Forget the window of latest inputs."""
        self._state.reset()

    def save(self, folder: str | os.PathLike[str], architecture: "Architecture | None" = None) -> None:
        """Write a new folder, with no pickle, that ``eacp.load_predictor`` and MLflow read.

        A model with ``predict_proba`` has no such form. Save its ``calibration``, and assign that to a new Predictor.

        Args:
            architecture: A name such as ``torchvision:resnet18``, or an importable function that builds the model.
                Not needed for models of timm and transformers, or a class that takes no arguments.
        """
        engine = self._state.engine
        model, trial = engine.parts_to_save()
        from eacp.predict.saved_predictor import Saved, write_predictor

        policy = self._state.calibrated()
        refuse_unsavable(policy.method, policy.settings, as_file=False)
        options = {"method": policy.method.name, "window": self._window, **engine.options, **self._state.chosen}
        options |= {"probabilities": engine.gives_probabilities} if self._state.is_prepared else {}
        write_predictor(Path(folder), Saved(model, options, policy.calibration, engine.fisher), architecture, trial)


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
    engine = predictor._state.engine
    engine.fisher = saved.fisher and with_names_of(engine.parts_to_save()[0], saved.fisher)
    return predictor
