"""The matrix of outputs that a file holds, whatever its format, and whether they are logits or probabilities."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.blocks import SUM_TOLERANCE
from eacp.data.limits import MOST_CLASSES, MOST_OUTPUT_VALUES, check_limit
from eacp.data.tables import Column, check_rows, names
from eacp.data.tables.columns import find_named, naming_rows
from eacp.data.tables.groups import Grouping
from eacp.errors import InputError, list_some

# In order of preference.
FEATURE_NAMES = ("features", "feature", "feats", "feat", "embeddings", "embedding", "embeds", "embs", "emb")
ROWS_TO_RECOGNISE_LOGS = 64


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
    with np.errstate(invalid="ignore", over="ignore"):
        least, most, sums = values.min(axis=1), values.max(axis=1), values.sum(axis=1, dtype=np.float64)
    if len(broken := np.flatnonzero(~np.isfinite(most))):
        raise InputError(
            f"{path} has NaN, infinite or empty outputs in {_places(matrix, broken)}. "
            "Remove those rows, or compute them again in fp32: half precision can overflow."
        )
    if kind == "logits":
        return values, False, "--outputs says so"

    named_logits = names.key(matrix.name) in names.LOGITS
    named_probabilities = names.key(matrix.name) in names.PROBABILITIES
    despite = f", despite the name '{matrix.name}'"
    sum_to_1, sum_to_100 = ((least >= 0) & (np.abs(sums / total - 1) <= SUM_TOLERANCE) for total in (1, 100))
    if sum_to_1.all():
        return values, True, "every row sums to 1" + despite * named_logits
    if sum_to_100.all():
        return _rescale(values, sums), True, "every row sums to 100, as percentages do" + despite * named_logits
    if most.max() <= 0 and _are_logarithms(values[:ROWS_TO_RECOGNISE_LOGS]):
        return values, False, "they are logarithms of probabilities"

    if kind == "probabilities":
        if len(broken := np.flatnonzero((least < 0) | (sums == 0))):
            raise InputError(
                f"{path} has negative or only zero outputs in {_places(matrix, broken)}, so they are not "
                "probabilities. Leave out --outputs, or correct those rows."
            )
        return _rescale(values, sums), True, "--outputs says so, and each row was scaled to sum to 1"
    for fitting, total in ((sum_to_1, 1), (sum_to_100, 100)):
        if fitting.mean() >= 0.5:
            raise InputError(
                f"{path} seems to hold probabilities, but they are negative or do not sum to {total} in "
                f"{_places(matrix, np.flatnonzero(~fitting))}. Correct them, or pass --outputs logits|probabilities."
            )
    if named_logits:
        return values, False, f"they are named '{matrix.name}'"
    if least.min() < 0:
        return values, False, "some are negative" + despite * named_probabilities
    if most.max() > 1 and not named_probabilities:
        return values, False, "some are above 1, and the rows do not sum to 1"
    raise InputError(
        f"{path} holds scores that do not sum to 1 ({_places(matrix, np.flatnonzero(~sum_to_1)[:1])} sums to "
        f"{sums[~sum_to_1][0]:.3g}), as from a sigmoid, rounding or missing classes. Save the logits, or pass "
        "--outputs probabilities to rescale each row, or --outputs logits."
    )


def _are_logarithms(values: NDArray[Any]) -> bool:
    return bool((np.abs(np.exp(values, dtype=np.float64).sum(axis=1) - 1) <= SUM_TOLERANCE).all())


def _rescale(values: NDArray[Any], sums: NDArray[Any]) -> NDArray[Any]:
    scaled: NDArray[Any] = np.divide(values, sums[:, None], dtype=np.promote_types(values.dtype, np.float32))
    return scaled


def _places(matrix: Matrix, rows: NDArray[Any]) -> str:
    listed = list_some([f"row {matrix.row_numbers[row] if matrix.row_numbers else row}" for row in rows], 3)
    return listed if matrix.row_numbers else f"{listed} (counted from 0)"
