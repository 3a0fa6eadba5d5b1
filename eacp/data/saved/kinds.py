"""Tell probabilities from logits."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.blocks import SUM_TOLERANCE
from eacp.data.saved.matrix import Matrix
from eacp.data.tables import names
from eacp.errors import InputError, list_some

ROWS_TO_RECOGNISE_LOGS = 64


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
