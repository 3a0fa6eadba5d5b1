"""Conformal prediction sets that adapt to distribution shift without labels.

The names in ``__all__`` are the public Python interface; every submodule is internal.
"""

from typing import TYPE_CHECKING, Any

from eacp.conformal.calibration import Calibration, calibrate, load_calibration
from eacp.conformal.sets import PredictionSets
from eacp.errors import EacpError, EacpWarning, InputError

if TYPE_CHECKING:
    from eacp.predictor import Predictor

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
]


def __getattr__(name: str) -> Any:
    # Predictor needs torch, which takes seconds to import.
    if name == "Predictor":
        from eacp.predictor import Predictor

        return Predictor
    raise AttributeError(f"module 'eacp' has no attribute {name!r}")
