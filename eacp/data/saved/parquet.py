"""Outputs from Parquet, without a detour through text."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.data.saved.matrix import check_shape
from eacp.data.saved.numbers import split_list
from eacp.data.tables.rows import Column, as_text, refusing_damage
from eacp.errors import InputError

BATCH_VALUES = 2**23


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
