"""The kinds of model that a Predictor takes, and what it asks of each one's engine. Importing this loads no torch."""

import sys
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Protocol, Self

from eacp.conformal.classes.names import Classes, Name
from eacp.conformal.origin import Origin
from eacp.conformal.predicting import TWICE
from eacp.conformal.rules.base import ProtocolName
from eacp.conformal.stats import CalibrationStats
from eacp.errors import InputError, beyond_core, list_some
from eacp.inference import Engine
from eacp.inference.live.estimator import EstimatorEngine
from eacp.models.heads import refuse_other_pipeline
from eacp.predict.method import Method

# What a model without layers or a device has to be given.
NOT_FOR_ESTIMATORS: dict[str, tuple[Any, ...]] = {
    "device": (None, "cpu", "auto"),
    "precision": ("fp32", "auto"),
    "adaptation": (None, {}),
}


class ModelEngine(Engine[Any], Protocol):
    """Holds a caller's model. Its data is what ``read`` makes of the caller's inputs."""

    calibrate_call: str
    """How to calibrate this kind, for an error to say."""
    options: dict[str, Any]
    """Those of Predictor's arguments that it heeds, as they are saved."""
    class_names: list[Name] | None
    n_classes: int
    gives_probabilities: bool
    fisher: Any

    @property
    def origin(self) -> Origin: ...

    def renewed(self) -> Self:
        """One to take a new calibration, so that a failure leaves this one as it was."""

    def read(self, data: Any, batch_size: int, seed: int | None, paired_with: Any) -> Any:
        """One pass, of at least one row. It has ``require_labels()`` and ``labels()``, for those that come with it."""

    def prepare(self, rows: Any, calibration: CalibrationStats | None) -> None:
        """Settle, on the first inputs, how the model's outputs are read."""

    def describe_adapter(self, n_classes: int) -> dict[str, Any]: ...

    def learn_fisher(self, rows: Any) -> None: ...

    def parts_to_save(self) -> tuple[Any, Any]:
        """The module, and a few inputs on which to try it once it is rebuilt."""


def engine_maker(model: Any) -> Callable[..., ModelEngine]:
    """A library that the caller has not imported cannot have made the model."""
    if isinstance(model, type):
        raise InputError(f"The model is the class {model.__name__}. Pass a fitted instance of it.")
    if (torch := sys.modules.get("torch")) and isinstance(model, torch.nn.Module):
        return _for_module
    if (text := sys.modules.get("eacp.inference.live.text")) and isinstance(model, text.TextModel):
        return _for_text
    if (pipelines := sys.modules.get("transformers.pipelines")) and isinstance(model, pipelines.Pipeline):
        if isinstance(model, pipelines.TextClassificationPipeline):
            return _for_text
        refuse_other_pipeline(model)
        remedy = "Give its probabilities to eacp.calibrate."
        if isinstance(model, pipelines.ImageClassificationPipeline):
            remedy = "Pass its .model, and as inputs the pixel_values that its .image_processor makes."
        raise InputError(f"Of pipelines, Predictor takes text-classification, not {type(model).__name__}. {remedy}")
    if callable(getattr(model, "predict_proba", None)):
        return _for_estimator
    name = type(model).__name__
    if hasattr(model, "fit"):
        raise InputError(
            f"This {name} has no predict_proba, and sets are made of probabilities. Pass a fitted classifier that has "
            "it. scikit-learn's CalibratedClassifierCV adds it to one that has only scores."
        )
    raise InputError(
        f"The model is a {name}. Pass a torch.nn.Module, a transformers text-classification pipeline or anything with "
        "predict_proba, or give its outputs to eacp.calibrate."
    )


def name_classes(engine: ModelEngine, given: list[Name] | None, subject: str) -> list[Name] | None:
    """The caller's names may replace the model's, but not contradict them."""
    own = engine.class_names
    if given and engine.n_classes not in (0, len(given)):
        raise InputError(f"{subject} has {len(given):,} names, but the model gives {engine.n_classes:,}. List all.")
    if not given or not own:
        return given or own
    ours, theirs = (Classes.of(len(names), names) for names in (own, given))
    Origin(class_names=given).refuse_other_model(Origin("The model", class_names=own), subject)
    is_plain_count = ours.names == Classes(ours.count).short_names
    if ours.are_numbers and not is_plain_count and ours.names != theirs.names:
        raise InputError(
            f"The model's classes are {list_some(ours.short_names)}, but {subject} has {list_some(theirs.short_names)}"
            ", so a label could be misread. Calibrate with the model's own, without classes=."
        )
    return given


def fit_to_model(stats: CalibrationStats, engine: ModelEngine) -> CalibrationStats:
    """A calibration from elsewhere, with the model's class names if it has none."""
    if engine.gives_probabilities and stats.took_softmax_twice:
        raise InputError(TWICE)
    if not engine.class_names:
        return stats
    if stats.n_classes != (count := len(engine.class_names)):
        raise InputError(f"The calibration has {stats.n_classes:,} classes, not {count:,}. Calibrate again.")
    names = name_classes(engine, stats.origin.class_names, "the calibration")
    return replace(stats, origin=replace(stats.origin, class_names=names))


def _for_module(model: Any, method: Method, protocol: ProtocolName, **options: Any) -> ModelEngine:
    with beyond_core("A torch module"):
        from eacp.inference.live.module import LiveEngine

    return LiveEngine(model, method.adapter, protocol, features=method.rule.uses_features, **options)


def _for_text(model: Any, method: Method, protocol: ProtocolName, **options: Any) -> ModelEngine:
    with beyond_core("A transformers pipeline"):
        from eacp.inference.live.text import TextEngine, TextModel

    parts = model if isinstance(model, TextModel) else TextModel.of(model)
    return TextEngine(parts, method.adapter, protocol, features=method.rule.uses_features, **options)


def _for_estimator(model: Any, method: Method, protocol: ProtocolName, **options: Any) -> ModelEngine:
    name = type(model).__name__
    if method.adapts:
        raise InputError(
            f"'{method.name}' adapts a network's norm layers with {method.adapter}, and a {name} cannot adapt. "
            "Use a rule alone, such as auto."
        )
    for option, harmless in NOT_FOR_ESTIMATORS.items():
        if options[option] not in harmless:
            raise InputError(f"{option} is for torch modules, and a {name} runs as it is. Leave it out.")
    if options["probabilities"] is False:
        raise InputError("probabilities is False, but predict_proba gives probabilities. Leave it out.")
    return EstimatorEngine(model)
