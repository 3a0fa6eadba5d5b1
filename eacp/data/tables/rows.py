"""What every format of table is read into."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from eacp.data.limits import MOST_ROWS, check_limit
from eacp.data.textfiles import as_seen
from eacp.errors import EacpError, InputError, explain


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


@dataclass(frozen=True)
class Table:
    rows: Iterator[Row]
    """Those that are not empty, titles and header among them."""
    header: list[str] | None = None
    """The names of the columns, where the format keeps them apart from the rows."""
    spaced: bool = False
    """Only spaces part the cells, so a name may have been cut in pieces."""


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
