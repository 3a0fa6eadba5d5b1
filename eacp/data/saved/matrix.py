"""The matrix of outputs that a file holds, whatever its format, and whether they are logits or probabilities."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.classes.headings import LOGITS, PROBABILITIES, key
from eacp.conformal.scale import Wording, find_scale
from eacp.data.limits import MOST_OUTPUT_VALUES, check_limit
from eacp.data.tables import Column, Table, check_size
from eacp.data.tables.columns import TableSettings, choose_ids, read_groups, read_labels
from eacp.errors import InputError, list_some, setting


@dataclass(frozen=True)
class Matrix:
    values: NDArray[Any]
    """A row for each example and a column for each class, in the file's own float type where it has one."""
    name: str
    """That of the array or column, or what the columns' names share."""
    labels: list[str] | None
    """As the user wrote them."""
    row_numbers: list[int]
    """Where each example stands in a table; empty for arrays."""
    class_names: list[str] | None
    """Those of the columns, which may be no more than a numbering."""
    row_names: list[str] | None
    """From a column of files or ids."""
    fields: dict[str, Any] = field(default_factory=dict)
    """What else a listing has: its groups, and what its labels stand for."""
    label_fault: str | None = None
    """Why it is unclear which column holds the labels, which stops only those who need them."""
    faults: dict[int, str] = field(default_factory=dict)
    """What is wrong with some of a table's rows, by their lines."""
    are_probabilities: bool = False
    reason: str = ""
    """Why `interpret` took them for probabilities, or for logits."""


def with_rows(table: Table, rest: list[Column], settings: TableSettings, values: NDArray[Any], name: str) -> Matrix:
    """With the ids, labels and groups that the rest of the columns hold."""
    ids = choose_ids(table, rest, settings.file_column, by_files=True)
    fields, fault = read_groups(table, settings), None
    try:
        fields |= read_labels(table, [column for column in rest if column is not ids], settings)
    except InputError as error:
        fault = str(error)
    return Matrix(
        values, name, fields.pop("labels", None), table.numbers, None, ids.cells if ids else None, fields, fault
    )


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] < 1 or shape[1] < 2:
        raise InputError(
            f"The outputs in {path} have shape {shape}. Save a row for each example and a column for each class "
            "(for a binary model's single logit z, the two columns 0 and z)."
        )
    check_size(path, *shape)
    check_limit(shape[0] * shape[1], MOST_OUTPUT_VALUES, "outputs", path, "Split it, or keep a sample.")


def interpret(path: Path, matrix: Matrix, kind: str) -> tuple[NDArray[Any], bool, str]:
    """The values to use, whether they are probabilities, and the reason. Content outweighs a name."""
    if matrix.faults:
        number, cause = min(matrix.faults.items())
        raise InputError(f"{path}, row {number} {cause}. Correct or remove it.")
    values = matrix.values if matrix.values.dtype.kind == "f" else matrix.values.astype(np.float32)
    if len(broken := np.flatnonzero(~np.isfinite(values.max(axis=1)))):
        raise InputError(
            f"{path} has NaN, infinite or empty outputs in {_places(matrix, broken)}. "
            "Remove those rows, or compute them again in fp32: half precision can overflow."
        )
    name, places = key(matrix.name), partial(_places, matrix)
    expected = True if name in PROBABILITIES else False if name in LOGITS else None
    remedies = (f"pass {setting('outputs', each)}" for each in ("logits", "probabilities"))
    wording = Wording(f"The outputs in {path}", places, *remedies)
    declared = {"logits": False, "probabilities": True}.get(kind)
    scale = find_scale(values, declared, expected=expected, may_rescale=True, wording=wording)
    despite = f", despite the name '{matrix.name}'" if expected not in (None, scale.are_probabilities) else ""
    return scale.apply(values), scale.are_probabilities, scale.reason + despite


def _places(matrix: Matrix, rows: NDArray[Any]) -> str:
    listed = list_some([f"row {matrix.row_numbers[row] if matrix.row_numbers else row}" for row in rows], 3)
    return listed if matrix.row_numbers else f"{listed} (counted from 0)"
