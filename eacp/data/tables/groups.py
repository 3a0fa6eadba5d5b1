"""The column that says which group a row belongs to, such as its hospital. It is never an output or the labels."""

import re
from pathlib import Path
from typing import NamedTuple

from eacp.data.tables import Column
from eacp.data.tables.columns import TableSettings, find_named
from eacp.data.textfiles import as_seen
from eacp.errors import InputError, list_some

# pandas writes 3 like this once its column has a blank.
WHOLE_AS_FLOAT = re.compile(r"(-?\d+)\.0")


class Grouping(NamedTuple):
    """Both are None where no column was asked for."""

    groups: list[str] | None = None
    why_no_groups: str | None = None


def find_group_column(path: Path, columns: list[Column], settings: TableSettings) -> Column | None:
    found = find_named(columns, settings.group_column)
    if len(found) > 1:
        raise InputError(f"{path} has {len(found)} columns called '{settings.group_column}'. Rename all but one.")
    if found and found == find_named(columns, settings.label_column or "label"):
        raise InputError(
            f"In {path}, '{found[0].name}' holds the labels, so it cannot be the --group-column. "
            "Labels alone show each class's coverage, and --by-class gives each class a threshold."
        )
    return found[0] if found else None


def read_grouping(path: Path, column: Column | None, offered: list[str], settings: TableSettings) -> Grouping:
    """A missing column is no error yet, as calibration data can often do without."""
    if column:
        cells = map(as_seen, column.cells)
        return Grouping([whole[1] if (whole := WHOLE_AS_FLOAT.fullmatch(cell)) else cell for cell in cells])
    if not settings.group_column:
        return Grouping()
    others = list_some([f"'{name[:40]}'" for name in offered if name])
    return Grouping(
        why_no_groups=f"{path} has no column '{settings.group_column}' of groups{f'; it has {others}' * bool(others)}. "
        "Add it, or name another with --group-column."
    )


def split_groups(path: Path, columns: list[Column], settings: TableSettings) -> tuple[Grouping, list[Column]]:
    """And the other columns."""
    found = find_group_column(path, columns, settings)
    grouping = read_grouping(path, found, [column.name for column in columns], settings)
    return grouping, [column for column in columns if column is not found]
