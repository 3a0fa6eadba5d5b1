"""Conformal prediction sets that adapt to distribution shift without labels.

The names in ``__all__`` and the flows in ``eacp.flows`` are the public Python interface; all else is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any, NoReturn

from eacp import errors
from eacp.conformal.few_labels.audit import Audit
from eacp.conformal.few_labels.decisions import Decisions
from eacp.conformal.sets.prediction_sets import PredictionSets
from eacp.errors import EacpError, EacpWarning, InputError
from eacp.predict.calibration import Calibration, calibrate, load_calibration

if TYPE_CHECKING:
    from eacp.plugins import register_adapter, register_dataset, register_rule
    from eacp.predict.predictor import Predictor, load_predictor

__version__ = "0.2.0"

__all__ = [
    "Audit",
    "Calibration",
    "Decisions",
    "EacpError",
    "EacpWarning",
    "InputError",
    "PredictionSets",
    "Predictor",
    "calibrate",
    "load_calibration",
    "load_predictor",
    "register_adapter",
    "register_dataset",
    "register_rule",
]

# Imported on first use, so that `import eacp` stays quick.
_DEFERRED = {
    "Predictor": "eacp.predict.predictor",
    "load_predictor": "eacp.predict.predictor",
    "register_adapter": "eacp.plugins",
    "register_dataset": "eacp.plugins",
    "register_rule": "eacp.plugins",
}


def _load_pyfunc(folder: str) -> Any:
    """What MLflow calls for a model logged with ``loader_module="eacp"``. Logged models rely on this name."""
    with errors.beyond_core("A logged model"):
        serving = importlib.import_module("eacp.serving.pyfunc")
    return serving.ServedPredictor(folder)


def __getattr__(name: str) -> Any:
    if name not in _DEFERRED:
        raise AttributeError(f"module 'eacp' has no attribute {name!r}")
    try:
        with errors.beyond_core(f"eacp.{name}"):
            return getattr(importlib.import_module(_DEFERRED[name]), name)
    except errors.MissingPackageError as error:
        return _stand_in(name, error)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def _stand_in(name: str, error: ImportError) -> type:
    """It fails only when called, so that ``hasattr``, ``help``, ``import *`` and annotations work without torch."""

    def refuse(*arguments: Any, **options: Any) -> NoReturn:
        raise error.with_traceback(None)

    return type(name, (), {"__new__": refuse, "__doc__": str(error), "__module__": __name__})
