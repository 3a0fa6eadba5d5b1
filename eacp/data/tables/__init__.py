"""Users' tables. Every format is read into these rows and columns of text, and numbers are read from their cells."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eacp.conformal.arrays import Floats
from eacp.data.limits import MOST_ROWS, check_limit
from eacp.data.textfiles import as_seen
from eacp.errors import EacpError, InputError, explain

MISSING = frozenset({"", "na", "n/a", "#n/a", "null", "none"})
LIST = re.compile(r"(?:array\(|tensor\()?\[(.*)\](?:(?:,\s*\w+=[^\[\]]*)?\))?", re.DOTALL)
SCALAR = re.compile(r"(?:np\.float\d+|tensor)\(([^(),]*)\)")


class Row(NamedTuple):
    number: int
    """As an editor or a spreadsheet shows it."""
    cells: list[str]

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


class Column(NamedTuple):
    position: int
    name: str
    cells: list[str]


class Block(NamedTuple):
    """Rows that were read together."""

    numbers: list[int]
    values: Floats
    texts: list[list[str]]
    """The cells of each column that was wanted as text."""


class Wanted(NamedTuple):
    """What to take from rows of ``width`` cells, by position."""

    width: int
    outputs: list[int]
    """A column for each of the classes, or one of lists."""
    classes: int
    texts: list[int]
    decimal_point: str = "."
    headings: Floats | None = None
    """The names of the outputs, as numbers."""

    def accepts(self, values: Floats) -> bool:
        """Not NaN, which has spellings that only some readers take, nor what may be the header once more."""
        may_be_header = self.headings is not None and (values == self.headings).all(axis=1).any()
        return not (may_be_header or np.isnan(values).any())


@dataclass(frozen=True)
class Table:
    rows: Iterator[Row]
    """Those that are not empty, titles and header among them."""
    header: list[str] | None = None
    """The names of the columns, where the format keeps them apart from the rows."""
    spaced: bool = False
    """Only spaces part the cells, so a name may have been cut in pieces."""
    blocks: Callable[[Wanted], Iterator[Block]] | None = None
    """Takes as many of the next rows as are plain. ``rows`` then goes on after them."""


def tidy(cells: list[str]) -> list[str]:
    # Files that were joined keep their byte-order marks.
    return [cell.strip().strip("\ufeff\u200b") for cell in cells]


def to_columns(header: Sequence[str], rows: Sequence[Row]) -> list[Column]:
    return [Column(index, as_seen(name), [row.cell(index) for row in rows]) for index, name in enumerate(header)]


def positions(count: int) -> list[str]:
    """The names by which flags can refer to columns that have no header."""
    return [str(position + 1) for position in range(count)]


def as_text(value: object) -> str:
    if value is None or (isinstance(value, float) and value != value):
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def to_number(cell: str, *, decimal_comma: bool = True) -> float | None:
    """The cell's value, NaN if it is marked as missing, or None if it is no number."""
    if cell.lower() in MISSING:
        return float("nan")
    text = cell.replace("−", "-").removesuffix("%")
    try:
        return None if "_" in text else float(text.replace(",", ".") if decimal_comma else text)
    except ValueError:
        return None


def is_fraction(cell: str) -> bool:
    number = to_number(cell)
    return number is not None and number == number and not number.is_integer()


def split_list(cell: str) -> list[str] | None:
    """The items of '[0.1, 0.9]', and of lists as NumPy and PyTorch print them."""
    if not (found := LIST.fullmatch(cell)):
        return None
    return re.findall(r"[^\s,]+", SCALAR.sub(r"\1", found[1]) if "(" in found[1] else found[1])


def is_numeric(cell: str) -> bool:
    items = split_list(cell)
    return to_number(items[0] if items else cell) is not None


def check_rows(count: int, path: Path) -> None:
    check_limit(count, MOST_ROWS, "rows", path, "Split it, or keep a sample.")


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
