"""Heads that do not choose one class for each input. A softmax over their outputs means nothing."""

from collections.abc import Mapping
from typing import Any

from eacp.errors import InputError

ONE_OUTPUT = (
    "gives one score for each input, as a regression or a yes-or-no head does. Choose a classifier of two or more "
    "classes. If the score is the logit z of one class against another, the two classes' logits are 0 and z."
)


def refuse_other_head(config: Mapping[str, Any], subject: str) -> None:
    """By a transformers config, as its file has it."""
    if (len(config.get("id2label") or ()) or config.get("num_labels")) == 1:
        raise InputError(f"{subject} {ONE_OUTPUT}")
    if config.get("problem_type") == "regression":
        raise InputError(f"{subject} is a regression model: its outputs are amounts, not classes. Choose a classifier.")
    for setting, value in (("problem_type", "multi_label_classification"), ("function_to_apply", "sigmoid")):
        given = config.get(setting)
        if str(getattr(given, "value", given)).lower() == value:
            raise InputError(
                f"{subject} is multi-label ({setting} is {value}), but a set is for the one class of each input. "
                "Choose a single-label classifier, or remove that setting if each input has exactly one class."
            )


def refuse_other_module(model: Any) -> None:
    """A transformers classifier, also inside a wrapper. A backbone's config says nothing of the head put on it."""
    for layer in model.modules():
        config = getattr(layer, "config", None)
        is_classifier = layer is model or any("Classification" in kind.__name__ for kind in type(layer).__mro__)
        # A wrapper may make two logits of one score.
        if is_classifier and getattr(config, "num_labels", 0) > (layer is not model):
            refuse_other_head(vars(config), f"This {type(layer).__name__}")


def refuse_other_pipeline(pipeline: Any) -> None:
    refuse_other_head(getattr(pipeline, "_postprocess_params", {}), "This pipeline")
    refuse_other_module(pipeline.model)
