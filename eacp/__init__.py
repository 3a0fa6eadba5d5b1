"""Conformal prediction sets that adapt to distribution shift without labels.

The names in ``__all__`` are the public Python interface; every submodule is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from eacp.conformal.calibration import Calibration, calibrate, load_calibration
from eacp.conformal.sets import PredictionSets
from eacp.errors import EacpError, EacpWarning, InputError

if TYPE_CHECKING:
    from eacp.plugins import register_adapter, register_dataset, register_rule
    from eacp.predict.predictor import Predictor, load_predictor

__version__ = "0.1.0"

__all__ = [
    "Calibration",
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


def _load_pyfunc(folder: str) -> Any:
    """What MLflow calls for a model logged with ``loader_module="eacp"``. Logged models rely on this name."""
    return importlib.import_module("eacp.predict.serving").ServedPredictor(folder)


def __getattr__(name: str) -> Any:
    # Predictor needs torch, which takes seconds to import, and the plug-ins need the catalogue.
    if name in __all__:
        return getattr(
            importlib.import_module("eacp.plugins" if "register" in name else "eacp.predict.predictor"), name
        )
    raise AttributeError(f"module 'eacp' has no attribute {name!r}")
