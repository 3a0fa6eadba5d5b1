"""A sheet for a person to label: the columns id and label, and no prediction, which would sway them."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from eacp.atomic import replacing
from eacp.conformal.classes.names import Classes, whole_number
from eacp.data.tables import MISSING, Row, to_number
from eacp.data.tables.formats import SAMPLE_ROWS, read_table
from eacp.data.tables.names import LABELS, ROW_NAMES, key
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
    rows = list(table.rows)
    candidates = [Row(0, table.header)] if table.header else islice(rows, SAMPLE_ROWS)
    header = next((row for row in candidates if LABEL in (found := _find_columns(row, usual)) and len(found) > 1), None)
    if header is None:
        raise InputError(f"{path} has no header with the columns id and label. Make its first line: id,label")
    columns, names = _find_columns(header, usual), [key(cell) for cell in header.cells]
    if twice := [name for name, place in columns.items() if names.count(names[place]) > 1]:
        raise InputError(f"{path} has two columns called {twice[0]}. Keep one.")
    rows = [row for row in rows if row.number > header.number]
    others = [place for place in range(max(len(row.cells) for row in [header, *rows])) if place not in columns.values()]
    others = [place for place in others if header.cell(place) or any(row.cell(place) for row in rows)]

    entries = []
    for row in rows:
        cells = {name: row.cell(place) for name, place in columns.items()}
        if all(key(cell) == names[columns[name]] for name, cell in cells.items()):
            continue  # the header again, as in sheets that were joined
        if {name for name, place in _find_columns(row, usual).items() if place in columns.values()} >= columns.keys():
            raise InputError(f"{path}, line {row.number} is a header with its columns in another order. Use one order.")
        notes = tuple((header.cell(place) or f"column {place + 1}", row.cell(place)) for place in others)
        if any(cells.values()):
            entries.append(SheetLine(cells.get(ID, ""), cells[LABEL], cells.get(ROW, ""), row.number, notes))
    return entries


def _find_columns(header: Row, usual: Mapping[str, Sequence[str]]) -> dict[str, int]:
    keys = [key(cell) for cell in header.cells]
    found = {column: [keys.index(name) for name in names if name in keys] for column, names in usual.items()}
    return {column: places[0] for column, places in found.items() if places}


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
