"""The matrix of outputs that a file holds, whatever its format, and whether they are logits or probabilities."""

from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.scale import Wording, find_scale
from eacp.data.limits import MOST_CLASSES, MOST_OUTPUT_VALUES, check_limit
from eacp.data.tables import Column, check_rows, names
from eacp.data.tables.columns import find_named, naming_rows
from eacp.data.tables.groups import Grouping
from eacp.errors import InputError, list_some

# In order of preference.
FEATURE_NAMES = ("features", "feature", "feats", "feat", "embeddings", "embedding", "embeds", "embs", "emb")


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
    grouping: Grouping = field(default_factory=Grouping)
    are_probabilities: bool = False
    reason: str = ""
    """Why `interpret` took them for probabilities, or for logits."""


def find_row_names(columns: list[Column], wanted: str | None) -> list[str] | None:
    """The column that says which image a row is of."""
    with_suffixes = [column for column in columns if any(map(names.has_image_suffix, column.cells[:9]))]
    likely = find_named(columns, wanted) + with_suffixes + naming_rows(columns)
    return likely[0].cells if likely else None


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] < 1 or shape[1] < 2:
        raise InputError(
            f"The outputs in {path} have shape {shape}. Save a row for each example and a column for each class "
            "(for a binary model's single logit z, the two columns 0 and z)."
        )
    check_rows(shape[0], path)
    check_limit(shape[1], MOST_CLASSES, "classes", path, "Check that the rows are examples and the columns classes.")
    check_limit(shape[0] * shape[1], MOST_OUTPUT_VALUES, "outputs", path, "Split it, or keep a sample.")


def preferred_names(found: Collection[str], kind: str) -> list[str]:
    """Those that best say 'outputs'. Logits go first, as small probabilities lose their digits."""
    logits, probabilities = names.LOGITS, names.PROBABILITIES
    for usual in (*((probabilities, logits) if kind == "probabilities" else (logits, probabilities)), names.OUTPUTS):
        if fitting := [name for name in found if names.key(name) in usual]:
            return [min(fitting, key=lambda name: usual.index(names.key(name)))]
    return []


def only_one(path: Path, found: list[str]) -> str:
    if len(found) > 1:
        listed = list_some([f"'{name}'" for name in found])
        raise InputError(f"{path} has several sets of numbers: {listed}. Name the outputs 'logits' or 'probabilities'.")
    return found[0]


def interpret(path: Path, matrix: Matrix, kind: str) -> tuple[NDArray[Any], bool, str]:
    """The values to use, whether they are probabilities, and the reason. Content outweighs a name."""
    values = matrix.values if matrix.values.dtype.kind == "f" else matrix.values.astype(np.float32)
    if len(broken := np.flatnonzero(~np.isfinite(values.max(axis=1)))):
        raise InputError(
            f"{path} has NaN, infinite or empty outputs in {_places(matrix, broken)}. "
            "Remove those rows, or compute them again in fp32: half precision can overflow."
        )
    name, places = names.key(matrix.name), partial(_places, matrix)
    expected = True if name in names.PROBABILITIES else False if name in names.LOGITS else None
    wording = Wording(f"The outputs in {path}", places, "pass --outputs logits", "pass --outputs probabilities")
    declared = {"logits": False, "probabilities": True}.get(kind)
    scale = find_scale(values, declared, expected=expected, may_rescale=True, wording=wording)
    despite = f", despite the name '{matrix.name}'" if expected not in (None, scale.are_probabilities) else ""
    return scale.apply(values), scale.are_probabilities, scale.reason + despite


def _places(matrix: Matrix, rows: NDArray[Any]) -> str:
    listed = list_some([f"row {matrix.row_numbers[row] if matrix.row_numbers else row}" for row in rows], 3)
    return listed if matrix.row_numbers else f"{listed} (counted from 0)"
