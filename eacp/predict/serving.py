"""A logged model in the shape of MLflow's pyfunc: a request in, a row for each of its inputs out.

pandas comes with MLflow. Only a network needs more than eacp-core, so its file is imported only for one.
"""

import re
import sys
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from eacp.conformal.members import members_of
from eacp.conformal.outputs import Outputs
from eacp.conformal.sets import PredictionSets
from eacp.errors import InputError
from eacp.predict.served_outputs import DESCRIPTION_FILE, Answer, ServedOutputs

FIRST_COLUMNS = ["size", "classes", "probabilities", "indices"]
COLUMNS = [*FIRST_COLUMNS, "p_value", "rule", "threshold", "error"]
ADVICE_ON_FLAGS = re.compile(r"(?<=\.) [^.]* --[a-z][^.]*\.$")


class Served(Protocol):
    class_names: list[str]
    has_first_columns_only: bool
    """A model of the first format answers as its own copy of the library does."""

    def answer(self, request: Any) -> Answer: ...


class ServedPredictor:
    def __init__(self, folder: str) -> None:
        try:
            self._model = _load(Path(folder))
        except ImportError:
            raise
        except InputError as error:
            raise InputError(_for_client(str(error))) from None

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> pd.DataFrame:
        faults, found = self._model.answer(model_input)
        errors = [fault and _for_client(fault) for fault in faults]
        if self._model.has_first_columns_only and any(errors):
            raise InputError(next(filter(None, errors)))
        answers = self._columns(*found) if found else {}
        answered = [row for row, error in enumerate(errors) if error is None]
        # As objects, so that what is missing is None, which JSON can hold, and not NaN.
        cells = {name: np.full(len(errors), None, object) for name in COLUMNS}
        for name, values in answers.items():
            cells[name][answered] = np.fromiter(values, object, len(answered))
        cells["error"][:] = errors
        table = pd.DataFrame(cells, dtype=object).astype(
            {"size": "Int64" if any(errors) else "int64", "p_value": "Float64", "threshold": "Float64"}
        )
        return table[FIRST_COLUMNS] if self._model.has_first_columns_only else table

    def _columns(self, sets: PredictionSets, outputs: Outputs) -> dict[str, list[Any]]:
        offsets, indices, probabilities = members_of(sets, outputs)
        members = [row.tolist() for row in np.split(indices, offsets[1:-1])]
        rule, thresholds = sets._maker
        # JSON has no infinity, which ECP's threshold can be without its floor.
        thresholds = np.clip(thresholds, -sys.float_info.max, sys.float_info.max)
        return {
            "size": sets.sizes.tolist(),
            "classes": [[self._model.class_names[index] for index in row] for row in members],
            "probabilities": [row.tolist() for row in np.split(probabilities, offsets[1:-1])],
            "indices": members,
            "p_value": [None] * len(sets) if self._model.has_first_columns_only else sets.p_values.tolist(),
            "rule": [rule] * len(sets),
            "threshold": np.where(np.isnan(thresholds), np.array(None), thresholds).tolist(),
        }


def _load(folder: Path) -> Served:
    if (folder / DESCRIPTION_FILE).exists():
        return ServedOutputs(folder)
    from eacp.predict.served_network import ServedNetwork

    return ServedNetwork(folder)


def _for_client(message: str) -> str:
    """Who calls a served model has no command line."""
    return ADVICE_ON_FLAGS.sub("", message)
