"""A logged model in the shape of MLflow's pyfunc: a request in, a row for each of its inputs out.

pandas comes with MLflow. Only a network needs more than eacp-core, so its file is imported only for one.
"""

import sys
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import pandas as pd

from eacp.conformal.sets.members import members_of
from eacp.conformal.strata import Groups
from eacp.predict.policy import Policy, Prediction
from eacp.serving.outputs import DESCRIPTION_FILE, ServedOutputs
from eacp.serving.requests import UNCLEAR_GROUP, Answer, Extras, take_groups

COLUMNS = ["size", "classes", "probabilities", "indices", "p_value", "rule", "threshold", "error"]
DECISION_COLUMNS = ["accepted", "prediction", "basis"]


class Served(Protocol):
    class_names: list[str]
    extras: Extras
    policy: Policy

    def answer(self, request: Any, groups: Groups | None) -> Answer: ...


class ServedPredictor:
    def __init__(self, folder: str) -> None:
        self._model = _load(Path(folder))

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> pd.DataFrame:
        limit, group_column = self._model.extras
        request, groups, unclear = take_groups(model_input, group_column, self._model.policy)
        errors, found = self._model.answer(request, groups)
        answers = self._columns(found) if found else {}
        answered = [row for row, error in enumerate(errors) if error is None]
        # As objects, so that what is missing is None, which JSON can hold, and not NaN.
        cells = {name: np.full(len(errors), None, object) for name in COLUMNS + DECISION_COLUMNS * bool(limit)}
        for name, values in answers.items():
            cells[name][answered] = np.fromiter(values, object, len(answered))
            cells[name][list(unclear)] = None
        errors = [error or (UNCLEAR_GROUP if row in unclear else None) for row, error in enumerate(errors)]
        cells["error"][:] = errors
        table = pd.DataFrame(cells, dtype=object).astype(
            {"size": "Int64" if any(errors) else "int64", "p_value": "Float64", "threshold": "Float64"}
        )
        if limit:
            # A row that cannot be read needs review.
            table["accepted"] = cells["accepted"].astype(bool)
        return table

    def _columns(self, found: Prediction) -> dict[str, list[Any]]:
        sets, decided = found.sets, found.triage
        offsets, indices, probabilities = members_of(sets, found.outputs)
        members = [row.tolist() for row in np.split(indices, offsets[1:-1])]
        rule, thresholds = sets._maker.rule, sets._maker.thresholds(len(sets), sets._basis.spent)
        # JSON has no infinity, which ECP's threshold can be without its floor.
        thresholds = np.clip(thresholds, -sys.float_info.max, sys.float_info.max)
        columns: dict[str, list[Any]] = {
            "size": sets.sizes.tolist(),
            "classes": [[self._model.class_names[index] for index in row] for row in members],
            "probabilities": [row.tolist() for row in np.split(probabilities, offsets[1:-1])],
            "indices": members,
            "p_value": sets.p_values.tolist(),
            "rule": [rule] * len(sets),
            "threshold": np.where(np.isnan(thresholds), np.array(None), thresholds).tolist(),
        }
        if decided:
            columns["accepted"], columns["basis"] = decided.accepted.tolist(), [decided.basis] * len(sets)
            columns["prediction"] = [self._model.class_names[index] for index in decided.predicted]
        return columns


def _load(folder: Path) -> Served:
    if (folder / DESCRIPTION_FILE).exists():
        return ServedOutputs(folder)
    from eacp.serving.network import ServedNetwork

    return ServedNetwork(folder)
