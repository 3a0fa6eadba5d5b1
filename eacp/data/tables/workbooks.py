"""The one table in a spreadsheet file."""

import re
import zipfile
from pathlib import Path

from eacp.data.limits import check_limit
from eacp.data.tables.names import FILES, IDS, LABELS, has_image_suffix, key
from eacp.data.tables.rows import Row, Table, as_text, refusing_damage
from eacp.data.textfiles import ZIP_MARK, check_growth, read_bytes
from eacp.errors import InputError, list_some

MOST_CELLS = 50_000_000
USUAL_NAMES = frozenset(FILES + IDS + LABELS)


def is_workbook(path: Path) -> bool:
    """As against text, which may be zipped too."""
    if (start := read_bytes(path, 4)) != ZIP_MARK:
        return start == b"\xd0\xcf\x11\xe0"
    with refusing_damage(path, "a spreadsheet or a zip archive"), zipfile.ZipFile(path) as archive:
        return any(name.startswith("xl/") or name in ("[Content_Types].xml", "mimetype") for name in archive.namelist())


def read_workbook(path: Path) -> Table:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    sheets = {}
    with refusing_damage(path, "a spreadsheet"), path.open("rb") as file:
        _check_extent(path)
        workbook = CalamineWorkbook.from_filelike(file)
        for sheet in workbook.sheets_metadata:
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible:
                grid = workbook.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
                rows = [Row(number, [as_text(value) for value in values]) for number, values in enumerate(grid, 1)]
                sheets[sheet.name] = [row for row in rows if row.filled]

    filled = [name for name, rows in sheets.items() if rows]
    chosen = (
        [name for name in filled if any(has_image_suffix(cell) for row in sheets[name][:50] for cell in row.cells)]
        or [name for name in filled if any(key(cell) in USUAL_NAMES for row in sheets[name][:50] for cell in row.cells)]
        or filled
    )
    if len(chosen) > 1:
        raise InputError(f"{path} has a table in several sheets: {list_some(chosen)}. Save the one you mean by itself.")
    return Table(iter(sheets[chosen[0]] if chosen else []))


def _check_extent(path: Path) -> None:
    """A sheet is loaded as a full grid, so one stray cell in a far corner would exhaust the memory."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        check_growth(path, sum(member.file_size for member in archive.infolist()))
        for member in archive.namelist():
            with archive.open(member) as content:
                corner = re.search(rb'<dimension ref="(?:\w+:)?([A-Z]+)(\d+)"', content.read(4096))
            if corner:
                width = sum(26**place * (letter - ord("A") + 1) for place, letter in enumerate(corner[1][::-1]))
                remedy = "Delete the rows and columns beyond the table, or save it as CSV."
                check_limit(width * int(corner[2]), MOST_CELLS, "cells in a sheet", path, remedy)
