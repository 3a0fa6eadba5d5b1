"""Outputs from rows of text."""

from array import array
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.data.limits import MOST_OUTPUT_VALUES
from eacp.data.saved.families import Layout
from eacp.data.saved.matrix import check_shape
from eacp.data.saved.numbers import split_list, to_number
from eacp.data.tables.rows import Column, Row
from eacp.errors import InputError


def read_rows(
    path: Path, rows: Iterable[Row], layout: Layout, others: list[Column], width: int
) -> tuple[NDArray[Any], list[Column], list[int]]:
    """The outputs, the other columns in full, and the number of each row."""
    wanted = [column.position for column in layout.columns]
    # Beside decimal points, a comma could only part thousands.
    decimal_comma = not any("." in cell for column in layout.columns for cell in column.cells)
    others = [column._replace(cells=[]) for column in others]
    numbers: list[int] = []
    values, classes = array("d"), 0
    for row in rows:
        if any(row.cells[width:]) or (len(row.cells) < width and len(row.cells) <= max(wanted)):
            raise InputError(f"{path}, row {row.number} has {len(row.cells)} cells, not {width}. Correct or remove it.")
        cells = [row.cells[position] for position in wanted]
        if len(wanted) == 1:
            cells = split_list(cells[0]) or []
        classes = classes or len(cells)
        if len(cells) != classes or not cells:
            raise InputError(f"{path}, row {row.number} has {len(cells)} outputs, unlike the others. Correct it.")
        if not numbers or len(values) > MOST_OUTPUT_VALUES:
            check_shape(path, (len(numbers) + 1, classes))
        values.fromlist(_to_numbers(path, row.number, cells, decimal_comma))
        numbers.append(row.number)
        for column in others:
            column.cells.append(row.cell(column.position))
    return np.frombuffer(values).reshape(len(numbers), classes), others, numbers


def _to_numbers(path: Path, number: int, cells: list[str], decimal_comma: bool) -> list[float]:
    try:
        return list(map(float, cells))
    except ValueError:
        values = []
    for cell in cells:
        if (value := to_number(cell, decimal_comma=decimal_comma)) is None:
            raise InputError(f"{path}, row {number}: '{cell[:40]}' is not a plain number. Correct or remove the row.")
        values.append(value)
    return values
