"""The numbers in a table's columns of outputs: from rows of text, or from Parquet without a detour through text."""

from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.data.limits import MOST_OUTPUT_VALUES
from eacp.data.saved.layout import Layout
from eacp.data.saved.matrix import check_shape
from eacp.data.tables import Block, Column, Row, Table, Wanted, as_text, refusing_damage, split_list, to_number
from eacp.errors import InputError

BATCH_VALUES = 2**23


@dataclass(frozen=True)
class Body:
    """A table's rows of data, to be gone through once. Joined files repeat their header, which is left out."""

    sample: list[Row]
    rest: Table
    header: list[str] | None

    def rows(self) -> Iterator[Row]:
        yield from self.sample
        yield from (row for row in self.rest.rows if row.cells != self.header)

    def parts(self, wanted: Wanted) -> Iterator[Row | Block]:
        for count, row in enumerate(self.rows(), 1):
            yield row
            if self.rest.blocks and count >= len(self.sample):
                yield from self.rest.blocks(wanted)


def read_rows(
    path: Path, body: Body, layout: Layout, others: list[Column], width: int
) -> tuple[NDArray[Any], list[Column], list[int]]:
    """The outputs, the other columns in full, and the number of each row."""
    wanted = [column.position for column in layout.columns]
    # Beside decimal points, a comma could only part thousands.
    decimal_comma = not any("." in cell for column in layout.columns for cell in column.cells)
    others = [column._replace(cells=[]) for column in others]
    numbers: list[int] = []
    values, classes = array("d"), 0
    for row in body.parts(_describe(body, layout, others, width, decimal_comma)):
        if isinstance(row, Block):
            if len(values) + row.values.size > MOST_OUTPUT_VALUES + classes:
                check_shape(path, (MOST_OUTPUT_VALUES // classes + 2, classes))
            values.frombytes(row.values.data.cast("B"))
            numbers += row.numbers
            for column, texts in zip(others, row.texts, strict=True):
                column.cells.extend(texts)
            continue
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


def _describe(body: Body, layout: Layout, others: list[Column], width: int, decimal_comma: bool) -> Wanted:
    def outputs_in(row: Row) -> list[str]:
        cells = [row.cell(column.position) for column in layout.columns]
        return cells if len(cells) > 1 else split_list(cells[0]) or []

    classes, headings = len(outputs_in(body.sample[0])), outputs_in(Row(0, body.header or []))
    has_commas = decimal_comma and any("," in cell for row in body.sample for cell in outputs_in(row))
    return Wanted(
        width,
        [column.position for column in layout.columns],
        classes,
        [column.position for column in others],
        "," if has_commas else ".",
        np.array([to_number(cell) for cell in headings], dtype=float) if len(headings) == classes else None,
    )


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


def read_parquet(path: Path, outputs: list[Column], others: list[Column]) -> tuple[NDArray[Any], list[Column]]:
    """The outputs, and the other columns in full."""
    import pyarrow.parquet as pq

    classes = len(outputs) if len(outputs) > 1 else len(next(filter(None, map(split_list, outputs[0].cells)), []))
    with refusing_damage(path, "Parquet"), pq.ParquetFile(path) as file:
        shape = (file.metadata.num_rows, classes)
        check_shape(path, shape)
        stored = file.schema_arrow.names
        wanted = [stored[column.position] for column in outputs]
        values, done = None, 0
        for batch in file.iter_batches(max(1, BATCH_VALUES // classes), columns=wanted):
            columns = [batch[name] for name in wanted]
            block = _from_lists(path, columns[0], classes, done) if len(wanted) == 1 else _from_columns(path, columns)
            if values is None:
                values = np.empty(shape, block.dtype)
            values[done : done + len(block)] = block
            done += len(block)
        if values is None or done != shape[0]:
            raise InputError(f"{path} has fewer rows than it claims. Save or copy it again.")
        rest = file.read(columns=[stored[column.position] for column in others])
        cells = [[as_text(value) for value in rest[stored[column.position]].to_pylist()] for column in others]
    return values, [column._replace(cells=texts) for column, texts in zip(others, cells, strict=True)]


def _from_lists(path: Path, lists: Any, classes: int, done: int) -> NDArray[Any]:
    import pyarrow.compute as pc

    lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
    if (lengths != classes).any():
        row = int((lengths != classes).argmax())
        raise InputError(f"{path}, row {done + row + 1} has {lengths[row]} outputs, not {classes}. Correct it.")
    return _to_floats(path, lists.flatten()).reshape(-1, classes)


def _from_columns(path: Path, columns: list[Any]) -> NDArray[Any]:
    return np.column_stack([_to_floats(path, column) for column in columns])


def _to_floats(path: Path, column: Any) -> NDArray[Any]:
    import pyarrow as pa

    try:
        floats = column if pa.types.is_floating(column.type) else column.cast(pa.float64())
    except pa.ArrowInvalid as error:
        raise InputError(f"{path} has outputs that are not numbers ({error}). Save them as floats.") from error
    values: NDArray[Any] = floats.to_numpy(zero_copy_only=False)
    return values
