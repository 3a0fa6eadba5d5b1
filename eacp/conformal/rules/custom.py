"""A rule from a plain function, which asks for what it needs by the names of its parameters."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from eacp.conformal.arrays import Floats, Ints, to_numpy
from eacp.conformal.blocks import Selector, Threshold
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.outputs import Outputs, features_for
from eacp.conformal.rules.base import AnyRule, LabelledRule, Rule, RuleSettings
from eacp.conformal.stats import CalibrationStats
from eacp.errors import EacpError, InputError, blaming, suggest

OF_FEATURES = ("features", "calibration_features")
OF_CALIBRATION = ("calibration_probabilities", "calibration_labels", "calibration_features")
PARAMETERS = ("probabilities", "features", "alpha", "threshold", "rng", *OF_CALIBRATION, "labels")


def rule_from(name: str, summary: str, function: Callable[..., Any], pools_rows: bool | None = None) -> AnyRule:
    wanted = list(inspect.signature(function).parameters)
    for parameter in wanted:
        if parameter not in PARAMETERS:
            hint = suggest(parameter, PARAMETERS, f"Choose from {', '.join(PARAMETERS)}.")
            raise InputError(f"The rule '{name}' has a parameter '{parameter}', which eacp cannot supply. {hint}")
    uses_features = not set(wanted).isdisjoint(OF_FEATURES)

    def fit(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings, *labels: Ints) -> Selector:
        def labelled() -> Outputs:
            return calibration.require_evidence(name).outputs

        if labels and NO_CLASS in labels[0]:
            raise InputError(f"The rule '{name}' takes a class for each row, but some rows have none. Drop those rows.")
        sides = [outputs, *([labelled()] if "calibration_features" in wanted else [])]
        features = features_for(name, *sides) if uses_features else []
        # Copies, so that the function may change them.
        supply: dict[str, Callable[[], Any]] = {
            "probabilities": lambda: _whole(outputs),
            "features": lambda: features[0].copy(),
            "alpha": lambda: calibration.alpha,
            "threshold": lambda: calibration.threshold,
            "rng": lambda: np.random.default_rng(settings.seed),
            "calibration_probabilities": lambda: _whole(labelled()),
            "calibration_labels": lambda: calibration.require_evidence(name).labels.copy(),
            "calibration_features": lambda: features[1].copy(),
            "labels": lambda: labels[0].copy(),
        }
        arguments = {parameter: supply[parameter]() for parameter in wanted}
        with blaming(f"The rule '{name}'", inspect.getfile(function)):
            answer = function(**arguments)
        return _selector(name, answer, outputs)

    kind = LabelledRule if "labels" in wanted else Rule
    compares = not set(wanted).isdisjoint(OF_CALIBRATION)
    return kind(
        name,
        summary,
        fit,
        calibrated=compares or "threshold" in wanted,
        uses_features=uses_features,
        needs_calibration_outputs=compares,
        compares_outputs=compares,
        # Earlier rows are harmless to a rule that does not pool them, unless it draws a lot for each.
        pools_rows=False if pools_rows is None and "rng" in wanted else pools_rows,
    )


def _whole(outputs: Outputs) -> Floats:
    return np.concatenate([block.probabilities for block in outputs.blocks()])


def _selector(name: str, returned: Any, outputs: Outputs) -> Selector:
    shape = (outputs.n_rows, outputs.n_classes)
    answer = to_numpy(np.nan if returned is None else returned, f"sets of the rule '{name}'")
    if answer.dtype == bool and answer.shape == shape:
        return lambda block: answer[block.rows]
    if answer.dtype != bool and answer.shape in ((), shape[:1]) and not np.isnan(answer).any():
        return Threshold(np.broadcast_to(answer.astype(np.float64), shape[:1]))
    found = "nothing" if returned is None else f"{answer.dtype} of shape {answer.shape}"
    raise EacpError(
        f"The rule '{name}' returned {found}. It must return booleans of shape {shape}, "
        "or a threshold (one number, or one for each row) that is not NaN."
    )
