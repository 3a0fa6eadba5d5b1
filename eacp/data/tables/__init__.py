"""Users' tables. Every format is read into these columns, by `formats.read_table`."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.classes.headings import is_index_name
from eacp.data.limits import MOST_CLASSES, MOST_ROWS, check_limit
from eacp.errors import EacpError, InputError, explain

MISSING = frozenset({"", "na", "n/a", "#n/a", "null", "none"})
SAMPLE_ROWS = 100
BYTES_IN_A_CELL = 80


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    stored: Any
    """A list, or an Arrow array. From text, its values are text."""
    is_index: bool = False
    """Whether the file says that it is a pandas index."""
    label_names: list[str] | None = None
    """What the file says that its numbers stand for."""

    def values(self, count: int | None = None) -> Iterator[Any]:
        """The first so many, or all."""
        stored = self.stored[:count]
        for start in range(0, len(stored), 1024):
            part = stored[start : start + 1024]
            yield from part if isinstance(part, list) else part.to_pylist()

    @cached_property
    def cells(self) -> list[str]:
        return [*map(as_text, self.values())]

    @cached_property
    def head(self) -> list[str]:
        return [*map(as_text, self.values(SAMPLE_ROWS))]

    @cached_property
    def is_typed_number(self) -> bool:
        return not isinstance(self.stored, list) and str(self.stored.type).startswith(("float", "double", "half"))

    def floats(self, count: int | None = None) -> NDArray[Any]:
        """With NaN for what is no number."""
        return np.asarray(self.stored[:count]) if self.is_typed_number else to_floats([*self.values(count)])


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    columns: list[Column]
    numbers: list[int]
    """Each row's line, as an editor or a spreadsheet shows it."""
    has_header: bool = True
    """Without one, the columns are named by their positions, from 1."""
    overlong: list[int] = field(default_factory=list)
    """The lines that have more cells than the header."""

    @cached_property
    def is_named(self) -> bool:
        """pandas numbers every column of an array, the labels' too."""
        given = [column.name for column in self.columns if not is_index_name(column.name)]
        return self.has_header and given != [*map(str, range(len(given)))]

    @property
    def nbytes(self) -> int:
        return sum(getattr(column.stored, "nbytes", BYTES_IN_A_CELL * len(self.numbers)) for column in self.columns)


def as_text(value: object) -> str:
    if isinstance(value, str):
        return value.strip().strip("\ufeff\u200b")  # files that were joined keep their byte-order marks
    if isinstance(value, list) and len(value) < 2:
        return as_text(value[0]) if value else ""
    if value is None or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return value.decode(errors="replace").strip() if isinstance(value, bytes) else str(value)


def to_number(cell: str, *, decimal_comma: bool = True) -> float | None:
    """The cell's value, NaN if it is marked as missing, or None if it is no number."""
    if cell.lower() in MISSING:
        return float("nan")
    text = cell.replace("−", "-").removesuffix("%")
    try:
        return None if "_" in text else float(text.replace(",", ".") if decimal_comma else text)
    except ValueError:
        return None


def to_floats(values: Sequence[Any]) -> NDArray[Any]:
    with suppress(ValueError, TypeError, OverflowError):
        if (floats := np.array(values, float)).ndim == 1:
            return floats
    cells = [*map(as_text, values)]
    # Beside decimal points, a comma could only part thousands.
    decimal_comma = not any("." in cell for cell in cells)
    return np.array([to_number(cell, decimal_comma=decimal_comma) for cell in cells], float)


def is_fraction(cell: str) -> bool:
    number = to_number(cell)
    return number is not None and number == number and not number.is_integer()


def check_size(path: Path, n_rows: int, n_columns: int = 0) -> None:
    check_limit(n_rows, MOST_ROWS, "rows", path, "Split it, or keep a sample.")
    check_limit(n_columns, MOST_CLASSES, "columns", path, "Check that the rows are examples and the columns classes.")


@contextmanager
def refusing_damage(path: Path, kind: str) -> Iterator[None]:
    """Each library has its own errors for a damaged file, and most raise built-in ones too."""
    try:
        yield
    except EacpError:
        raise
    except Exception as error:
        cause = "".join(filter(str.isprintable, explain(error)))[:120].rstrip(".")
        raise InputError(f"Cannot read {path} as {kind} ({cause}). Save or copy it again.") from error
