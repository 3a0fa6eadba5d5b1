"""The penultimate layer's features, where a file of saved outputs has them too."""

from array import array
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.data.limits import MOST_OUTPUT_VALUES, check_limit
from eacp.data.saved.arrays import ARRAY_SUFFIXES, open_arrays
from eacp.data.saved.matrix import FEATURE_NAMES
from eacp.data.saved.tabular import open_table
from eacp.data.tables import refusing_damage, split_list, to_number
from eacp.data.tables.formats import is_parquet
from eacp.data.tables.names import key
from eacp.errors import InputError, list_some

ONE_VECTOR = "Save one vector of numbers for each example, all of one length."
POOL = "Average a feature map over its height and width, so that each example has one vector."


def read_features(path: Path, n_rows: int) -> NDArray[Any] | None:
    """A row for each of the file's rows of outputs, as float32 or wider. Features of width 0 count as none."""
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return _from_arrays(path, n_rows)
    return _from_parquet(path) if is_parquet(path) else _from_text(path)


def _from_arrays(path: Path, n_rows: int) -> NDArray[Any] | None:
    with open_arrays(path) as offered:
        if (name := _preferred(offered)) is None:
            return None
        try:
            shape, load, _ = offered[name]()
        except (RuntimeError, ValueError) as error:
            raise _refusal(path, "differ in length", ONE_VECTOR) from error
        if shape[1:] == (0,):
            return None
        if len(shape) != 2:
            fault = f"have shape {shape}" + ", so they are single values or differ in length" * (len(shape) == 1)
            raise _refusal(path, fault, POOL if len(shape) > 2 else ONE_VECTOR)
        if shape[0] != n_rows:
            raise _refusal(path, f"have {shape[0]:,} rows, but the outputs {n_rows:,}", ONE_VECTOR)
        _check_size(path, shape[0] * shape[1])
        return _as_finite_floats(path, load(), range(n_rows), " (counted from 0)")


def _from_parquet(path: Path) -> NDArray[Any] | None:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    list_types = pa.ListType | pa.LargeListType | pa.FixedSizeListType
    with refusing_damage(path, "Parquet"), pq.ParquetFile(path) as file:
        items = {field.name: field.type.value_type for field in file.schema_arrow if isinstance(field.type, list_types)}
        if (name := _preferred(items)) is None:
            return None
        if isinstance(items[name], list_types):
            raise _refusal(path, "are lists of lists", POOL)
        stored = (file.metadata.row_group(index) for index in range(file.num_row_groups))
        chunks = (group.column(index) for group in stored for index in range(group.num_columns))
        _check_size(path, sum(chunk.num_values for chunk in chunks if chunk.path_in_schema.startswith(f"{name}.")))
        lists = file.read(columns=[name])[name]
        lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
        return _fold(path, pc.list_flatten(lists).to_numpy(), lengths, range(1, len(lengths) + 1))


def _from_text(path: Path) -> NDArray[Any] | None:
    _, columns, body = open_table(path, only_start=False)
    lists = {column.name: column for column in columns if any(cell.startswith("[") for cell in column.cells)}
    if (name := _preferred(lists)) is None:
        return None
    values, lengths, numbers = array("d"), [], []
    for row in body.rows():
        cell = row.cell(lists[name].position)
        if "[" in cell[1:]:
            raise _refusal(path, "are lists of lists", POOL)
        items = split_list(cell) or []
        for item in items:
            if (value := to_number(item)) is None:
                raise _refusal(path, f"hold '{item[:40]}' in row {row.number}, which is no number", ONE_VECTOR)
            values.append(value)
        lengths.append(len(items))
        numbers.append(row.number)
    return _fold(path, np.array(values), np.array(lengths), numbers)


def _preferred(names: Iterable[str]) -> str | None:
    fitting = (name for name in names if key(name) in FEATURE_NAMES)
    return min(fitting, key=lambda name: FEATURE_NAMES.index(key(name)), default=None)


def _fold(path: Path, values: NDArray[Any], lengths: NDArray[Any], numbers: Sequence[int]) -> NDArray[Any] | None:
    """The lists of a table's column, laid end to end, as a matrix."""
    if not lengths.any():
        return None
    usual = int(np.bincount(lengths[lengths > 0]).argmax())
    if len(odd := np.flatnonzero(lengths != usual)):
        raise _refusal(path, f"differ in length: row {numbers[odd[0]]} has {lengths[odd[0]]}, not {usual}", ONE_VECTOR)
    return _as_finite_floats(path, values.reshape(-1, usual), numbers)


def _as_finite_floats(path: Path, features: NDArray[Any], numbers: Sequence[int], counting: str = "") -> NDArray[Any]:
    if features.dtype.kind not in "fiub":
        raise _refusal(path, "are not real numbers", ONE_VECTOR)
    if len(broken := np.flatnonzero(~np.isfinite(features).all(axis=1))):
        places = list_some([f"row {numbers[int(row)]}" for row in broken], 3) + counting
        raise _refusal(path, f"are NaN, infinite or empty in {places}", "Compute them again in fp32.")
    return features.astype(np.promote_types(features.dtype, np.float32), copy=False)


def _check_size(path: Path, n_values: int) -> None:
    check_limit(n_values, MOST_OUTPUT_VALUES, "feature values", path, "Split it, or keep a sample.")


def _refusal(path: Path, fault: str, remedy: str) -> InputError:
    return InputError(f"The features in {path} {fault}.\n{remedy} Or leave them out, and the logits are used instead.")
