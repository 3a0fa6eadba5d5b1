"""What every logged model does with a request: find its table and its groups, and know what else to answer."""

import io
from collections.abc import Mapping
from dataclasses import asdict
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from eacp.conformal.few_labels.triage import Limit
from eacp.conformal.strata import NO_GROUP, Groups, read_groups
from eacp.errors import InputError
from eacp.predict.policy import Policy, Prediction

NO_ROWS = "The request has no rows. Send one or more."
UNCLEAR_GROUP = "This row's group is missing, or was changed in reading a CSV, as NA is. Send it as a text in JSON."
USUAL_GROUP_COLUMN = "group"

Answer = tuple[list[str | None], Prediction | None]
"""What is wrong with each row, if anything, and the sets of the other rows, if there are any."""


class Extras(NamedTuple):
    """Optional keys of a logged model's description."""

    limit: Limit | None = None
    group_column: str | None = None
    """Only where each group has a threshold."""

    @staticmethod
    def read(description: dict[str, Any], settings: dict[str, Any]) -> "Extras":
        limit = Limit(**description["triage"]) if "triage" in description else None
        column = str(description.get("group_column", USUAL_GROUP_COLUMN))
        return Extras(limit, column if settings.get("by_group") else None)

    def keys(self) -> dict[str, Any]:
        given = {"triage": self.limit and asdict(self.limit), "group_column": self.group_column}
        return {name: value for name, value in given.items() if value}


def take_groups(request: Any, column: str | None, policy: Policy) -> tuple[Any, Groups | None, set[int]]:
    """The request without the column, its cells, and the rows whose group cannot be told.

    MLflow reads a CSV before we see it, so 007 comes as a number, and NA as missing.
    """
    if column is None:
        return request, None, set()
    if (table := as_table(request)) is None or column not in table:
        raise InputError(f"This model has a threshold for each group. Send a table with the column '{column}' too.")
    cells, stats = [unwrap(cell) for cell in table[column]], policy.calibration
    labelled = (stats.certificate if policy.method.rule.uses_known and stats.certificate else stats).groups
    meanings = _as_pandas_reads(() if labelled is None else tuple(np.unique(labelled).tolist()))
    groups, unclear = read_groups(cells, len(table)).tolist(), set()
    for row in (row for row, cell in enumerate(cells) if not isinstance(cell, str)):
        could_be = meanings.get(groups[row], [groups[row]])
        if len(could_be) > 1 or (groups[row] == NO_GROUP and could_be != [NO_GROUP]):
            unclear.add(row)
        groups[row] = could_be[0]
    return table.drop(columns=column), np.array(groups, np.str_), unclear


@cache
def _as_pandas_reads(names: tuple[str, ...]) -> dict[str, list[str]]:
    line = pd.DataFrame([["row", *names]]).to_csv(header=False, index=False)
    read = read_groups(pd.read_csv(io.StringIO(line), header=None).iloc[0, 1:].tolist(), len(names))
    return {str(each): [names[place] for place in np.flatnonzero(read == each)] for each in read}


def of_sound_rows(groups: Groups | None, faults: list[str | None]) -> Groups | None:
    return None if groups is None else groups[[fault is None for fault in faults]]


def unwrap(cell: Any) -> Any:
    return cell.item() if isinstance(cell, np.ndarray) and not cell.ndim else cell


def as_table(request: Any) -> pd.DataFrame | None:
    """From each form in which MLflow hands on named values. None if they have no names."""
    if isinstance(request, pd.DataFrame):
        return request
    if isinstance(request, pd.Series):
        return request.to_frame() if any(map(is_list, request)) else request.to_frame().T
    if isinstance(request, Mapping):
        columns = {name: list(cells) if is_list(cells) else [cells] for name, cells in request.items()}
        if len({len(cells) for cells in columns.values()}) > 1:
            raise InputError("The request's columns differ in length. Give each a value for every row, or null.")
        return pd.DataFrame(columns, dtype=object)
    if isinstance(request, list) and any(isinstance(row, Mapping) for row in request):
        return pd.DataFrame([row if isinstance(row, Mapping) else {} for row in request], dtype=object)
    return pd.DataFrame(request) if isinstance(request, np.ndarray) and request.dtype.names else None


def is_list(cell: Any) -> bool:
    return isinstance(cell, list | tuple) or getattr(cell, "ndim", 0) > 0
