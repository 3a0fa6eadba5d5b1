"""A sheet for a person to label: the columns id and label, and no prediction, which would sway them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from eacp.atomic import replacing
from eacp.conformal.classes.headings import LABELS, ROW_NAMES, key
from eacp.conformal.classes.names import Classes, plain_value, whole_number
from eacp.data.tables import MISSING, to_number
from eacp.data.tables.columns import find_named
from eacp.data.tables.formats import read_table
from eacp.data.tables.writing import csv_line, inert_path, inert_text
from eacp.data.textfiles import as_seen
from eacp.errors import EacpError, InputError

ID, LABEL, ROW = "id", "label", "row"
USUAL_NAMES = {ID: (ID, *ROW_NAMES), LABEL: LABELS, ROW: (ROW,)}


class SheetLine(NamedTuple):
    id: str
    label: str = ""
    """As typed. Empty if there is none yet."""
    row: str = ""
    """The position in the data, from 0, where an id is not enough."""
    line: int = 0
    """As an editor or a spreadsheet shows it."""
    notes: tuple[tuple[str, str], ...] = ()
    """The name and the cell of each column that the person has added."""


def read_sheet(path: Path, usual: Mapping[str, Sequence[str]] = USUAL_NAMES) -> list[SheetLine]:
    """In any form in which a spreadsheet saves it, with titles, further columns and rows in any order."""
    table = read_table(path)
    own = {}
    for role, names in usual.items():
        found = next(filter(None, (find_named(table.columns, name) for name in names)), [])
        if found and sum(key(column.name) == key(found[0].name) for column in table.columns) > 1:
            raise InputError(f"{path} has two columns called {role}. Keep one.")
        if found:
            own[role] = found[0]
    if LABEL not in own or len(own) < 2:
        raise InputError(f"{path} has no header with the columns id and label. Make its first line: id,label")
    others = {
        column: column.name or f"column {place}"
        for place, column in enumerate(table.columns, 1)
        if column not in own.values()
    }
    entries = []
    for row, line in enumerate(table.numbers):
        name, label, position = (own[role].cells[row] if role in own else "" for role in (ID, LABEL, ROW))
        notes = tuple((heading, column.cells[row]) for column, heading in others.items())
        if name or label or position:
            entries.append(SheetLine(name, plain_value(label), position, line, notes))
    return entries


def write_sheet(path: Path, entries: Sequence[SheetLine]) -> None:
    """To add rows and lose nothing, pass what ``read_sheet`` gave, and then the new ones."""
    header, *rows = as_cells(entries)
    text = "".join(csv_line(cells, "\r\n") for cells in [header, *rows])
    try:
        with replacing(path.resolve()) as draft:
            # Excel reads UTF-8 as such only after a byte-order mark.
            draft.write_text(text, encoding="utf-8" if text.isascii() else "utf-8-sig", newline="")
    except OSError as error:
        raise EacpError(f"Cannot write {path}: {error.strerror}. Close it if it is open, and run again.") from error


def as_cells(entries: Sequence[SheetLine]) -> list[list[str]]:
    """The header and the rows, in which nothing is a formula."""
    has_rows = any(entry.row for entry in entries)
    notes = [_numbered(entry.notes) for entry in entries]
    names = list(dict.fromkeys(name for each in notes for name in each))
    rows = [[ID, LABEL, *[ROW] * has_rows, *(inert_cell(name) for name, _ in names)]]
    for entry, own in zip(entries, notes, strict=True):
        cells = [entry.label, *[entry.row] * has_rows, *(own.get(name, "") for name in names)]
        rows.append([inert_path(entry.id), *map(inert_cell, cells)])
    return rows


def _numbered(notes: Iterable[tuple[str, str]]) -> dict[tuple[str, int], str]:
    """Two columns may have one name."""
    seen: Counter[str] = Counter()
    numbered = {}
    for name, cell in notes:
        seen[name] += 1
        numbered[name, seen[name]] = cell
    return numbered


def inert_cell(text: str) -> str:
    return text if to_number(text) is not None else inert_text(text)


def id_key(name: str) -> str:
    """The same for an id as the data has it and as it comes back in a sheet."""
    name = inert_path(as_seen(name))
    return name if (number := whole_number(name)) is None or re.match(r"0\d", name) else str(number)


def classes_of(entries: Sequence[SheetLine], classes: Classes) -> list[list[int] | None]:
    """For each entry, the classes that its label could be: one, if all is well. None if it is blank."""
    labels = {entry.label: entry.label for entry in entries if entry.label}
    for label in labels:
        if not classes.matches(label):
            labels[label] = as_seen(re.sub(r"(^|[,;\t\r\n])'", r"\1", label))
    found = classes.look_up(set(labels.values()))
    return [
        None if not label or (label.lower() in MISSING and not found[labels[label]]) else found[labels[label]]
        for label in (entry.label for entry in entries)
    ]
