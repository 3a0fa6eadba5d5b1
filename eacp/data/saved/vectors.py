"""A column that has a row's numbers in one cell: a list, a mapping from classes, or one of Spark's vectors."""

import ast
import re
from collections import Counter
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.classes.headings import SURE_OUTPUTS, key
from eacp.data.limits import MOST_CLASSES
from eacp.data.tables import SAMPLE_ROWS, Column, as_text, is_fraction, to_floats, to_number

FIRST_ROWS = 9
# As Python, NumPy and PyTorch print them.
PRINTED = re.compile(r"(?:array\(|tensor\()?\[([^\[\]{}]*)\](?:(?:,\s*\w+=[^\[\]]*)?\))?", re.DOTALL)
SCALAR = re.compile(r"(?:np\.(?:float\d+|str_)|tensor)\(([^(),]*)\)")


class Vectors(NamedTuple):
    values: NDArray[Any]
    """With NaN in the faulty rows."""
    names: list[str] | None
    faults: dict[int, str]
    """By the rows' positions."""


def holds_vectors(column: Column) -> bool:
    """Under an unusual name, whole numbers are tokens or the like."""
    found = [] if column.is_typed_number else [_unpack(value)[0] for value in column.values(FIRST_ROWS)]
    cells = [as_text(item) for items in found if len(items) > 1 for item in items[:100]]
    return any(map(is_fraction, cells)) or (key(column.name) in SURE_OUTPUTS and bool(cells))


def names_the_classes(column: Column, scores: Column) -> bool:
    """Whether its lists say whose each score is, as beside ranked scores. One-hot labels do not."""
    lists = [each for each in map(_literal, column.values(FIRST_ROWS)) if isinstance(each, list) and len(each) > 1]
    if not lists or not re.search("label|class|categor|intent|name|ind(ex|ices)", key(column.name)):
        return False
    rows = [to_floats(_unpack(value)[0]) for value in scores.values(SAMPLE_ROWS)]
    is_ranked = all((row[:-1] >= row[1:]).all() for row in rows)
    return is_ranked or (isinstance(lists[0][0], str) and len(lists[0]) == len(rows[0]))


def read_vectors(column: Column, named_by: Column | None = None, noun: str = "outputs") -> Vectors:
    if named_by is None and (plain := _from_arrow(column)) is not None:
        return Vectors(plain, None, {})
    rows, faults = [], {}
    keys = [_literal(names) for names in named_by.values()] if named_by else None
    classes: list[str] | None = None
    for row, value in enumerate(column.values()):
        items, names = _unpack(value)
        names = keys[row] or [] if keys else names
        if names is not None and len(names) == len(items) > 0:
            by_name = dict(zip(map(as_text, names), items, strict=True))
            classes = classes or sorted(by_name) if keys or isinstance(value, list) else classes or [*by_name]
            items = [by_name.get(name) for name in classes]
        if (names is not None or classes) and sorted(map(as_text, names or ())) != sorted(classes or [""]):
            faults[row] = "does not name the same classes as the first row, each with its number"
        rows.append(floats := to_floats(items))
        words = (as_text(items[at]) for at in np.flatnonzero(np.isnan(floats)))
        if word := next((word for word in words if to_number(word) is None), None):
            faults[row] = f"has '{word[:40]}' in place of a number"
    width = max(Counter(len(row) for row in rows if len(row)).most_common(1), default=(0, 0))[0]
    faults = {at: f"has {len(row)} {noun}, not {width}" for at, row in enumerate(rows) if len(row) != width} | faults
    values = np.array([np.full(width, np.nan) if at in faults else row for at, row in enumerate(rows)])
    return Vectors(values, classes, faults)


def _from_arrow(column: Column) -> NDArray[Any] | None:
    """Lists of floats that are all of one length, in their own type and without a detour through Python."""
    if isinstance(column.stored, list) or not re.search(
        r"list<\w+: (half)?(float|double)", str(column.stored.type)[:40]
    ):
        return None
    import pyarrow.compute as pc

    lengths = (
        pc.list_value_length(column.stored).unique().to_pylist() if hasattr(column.stored.type, "value_type") else []
    )
    flat = pc.list_flatten(column.stored) if len(lengths) == 1 and lengths[0] else None
    return None if flat is None or hasattr(flat.type, "value_type") else np.asarray(flat).reshape(-1, lengths[0])


def _literal(value: Any) -> Any:
    """From a cell of text, in which pandas has printed a list or a mapping."""
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
        with suppress(ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
            # NumPy prints no commas between its strings.
            return ast.literal_eval(re.sub(r"'\s+'", "', '", SCALAR.sub(r"\1", value.strip())))
    return value


def _unpack(value: Any) -> tuple[list[Any], list[Any] | None]:
    """The numbers, and their classes if the cell names them."""
    if isinstance(value, str) and (printed := PRINTED.fullmatch(value.strip())):
        return (SCALAR.sub(r"\1", printed[1]) if "(" in printed[1] else printed[1]).replace(",", " ").split(), None
    value = _literal(value)
    if isinstance(value, list) and len(value) == 1 and isinstance(value[0], list):  # a batch of one
        value = value[0]
    if isinstance(value, list) and value and isinstance(value[0], dict | tuple):
        # A pipeline's records, or the pairs of Parquet's maps.
        pairs = [(each.get("label"), each.get("score")) if isinstance(each, dict) else each for each in value]
        if all(isinstance(pair, tuple) and len(pair) == 2 and pair[0] is not None for pair in pairs):
            return [number for _, number in pairs], [name for name, _ in pairs]
    if isinstance(value, dict) and {"type", "values"} <= value.keys():
        if value["type"] == 0:  # sparse
            given = dict(zip(value.get("indices") or (), value["values"] or (), strict=False))
            return [given.get(place, 0.0) for place in range(min(value.get("size") or 0, MOST_CLASSES + 1))], None
        value = value["values"]
    if isinstance(value, dict):
        return [*value.values()], [*value]
    return (value if isinstance(value, list) else []), None
