"""Tell a table's format from its content, and read it: Parquet, JSON records, a spreadsheet, or delimited text."""

import json
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

from eacp.data.limits import check_limit
from eacp.data.tables import Row, Table, as_text, check_rows, refusing_damage
from eacp.data.tables.blocks import Records
from eacp.data.tables.delimited import read_delimited, split_at_spaces
from eacp.data.tables.names import LABELS, ROW_NAMES, has_image_suffix, key
from eacp.data.textfiles import ZIP_MARK, as_seen, check_growth, decode_json, read_bytes, read_content, read_text
from eacp.errors import InputError, list_some

SAMPLE_ROWS = 100
SAMPLE_BYTES = 2**22
JSON_NAME = re.compile(r"\.(jsonl|ndjson|json)(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)
MOST_CELLS = 50_000_000


class Nested(str):
    """A list or a record in a cell, as Python spells it."""


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet" or read_bytes(path, 5) == b"PAR1\x15"


def read_table(
    path: Path,
    *,
    only_start: bool = False,
    split_spaced: Callable[[str], list[str]] = split_at_spaces,
    verbatim: Callable[[str], Table] | None = None,
) -> Table:
    """Given ``verbatim``, which then reads delimited text, cells keep their spaces and empty records are rows."""
    if is_parquet(path):
        return _read_parquet(path, only_start, bool(verbatim))
    if _is_workbook(path):
        return _read_workbook(path)
    text = read_text(path, SAMPLE_BYTES if only_start else -1)
    is_list = bool(re.match(r'\s*\[\s*\{\s*"', text))
    if only_start and len(read_content(path, SAMPLE_BYTES + 1)) > SAMPLE_BYTES:
        text = read_text(path) if is_list else text.rpartition("\n")[0]
    text = text.rstrip("\x1a")  # the end mark that DOS's copy appends
    check_rows(text.count("\n") - 1, path)
    if is_list or re.match(r'\s*\{\s*"', text) or JSON_NAME.search(path.name):
        return _read_records(path, text, is_list, bool(verbatim), SAMPLE_BYTES if only_start else len(text))
    return verbatim(text) if verbatim else read_delimited(path, text, split_spaced)


def _cell(value: object, verbatim: bool) -> str:
    if verbatim and isinstance(value, list | dict):
        return Nested(value)
    return value if verbatim and isinstance(value, str) else as_text(value)


def _read_parquet(path: Path, only_start: bool, verbatim: bool) -> Table:
    import pyarrow.parquet as pq

    with refusing_damage(path, "Parquet"), pq.ParquetFile(path) as file:
        check_rows(file.metadata.num_rows, path)
        header = file.schema_arrow.names
        batch = next(file.iter_batches(SAMPLE_ROWS), None) if only_start else file.read()
        columns = (
            [[_cell(value, verbatim) for value in column.to_pylist()] for column in batch.columns] if batch else []
        )
    rows = (Row(number, list(cells)) for number, cells in enumerate(zip(*columns, strict=True), 1))
    return Table((row for row in rows if verbatim or row.filled), [name.strip() for name in header])


def _read_records(path: Path, text: str, is_list: bool, verbatim: bool, reach: int) -> Table:
    names: dict[str, str] = {}
    records = []

    @lru_cache(maxsize=1)
    def headings(keys: tuple[str, ...]) -> list[str]:
        return [names.setdefault(as_seen(name).casefold(), as_seen(name)) for name in keys]

    for number, record in _parse_json(path, text, is_list, reach):
        if not isinstance(record, dict):
            raise InputError(f'{path}, row {number} is not a JSON object. Write each as {{"file": ..., "label": ...}}.')
        records.append((number, dict(zip(headings(tuple(record)), record.values(), strict=True))))
    header = list(names.values())
    left = Records(records, header)
    rows = (Row(number, [_cell(cells.get(name), verbatim) for name in header]) for number, cells in left)
    return Table((row for row in rows if verbatim or row.filled), header, blocks=left.blocks)


def _parse_json(path: Path, text: str, is_list: bool, reach: int) -> Iterator[tuple[int, Any]]:
    """The records that start within ``reach`` characters."""
    decoder = json.JSONDecoder(object_pairs_hook=_refuse_repeated_keys)
    between = re.compile(r"[\s,\[\]\ufeff]*" if is_list else r"[\s,\ufeff]*")
    number, counted, end = 1, 0, 0
    while (gap := between.match(text, end)) and (start := gap.end()) < min(reach, len(text)):
        number, counted = number + text.count("\n", counted, start), start
        try:
            record, end = decode_json(decoder, text, start)
        except ValueError as error:
            cause = getattr(error, "msg", error)
            raise InputError(f"{path}, row {number} is not valid JSON ({cause}). Correct or remove it.") from error
        yield number, record


def _refuse_repeated_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len(record := dict(pairs)) == len(pairs):
        return record
    record = {}
    for name, value in pairs:
        if name in record and record[name] != value:
            raise ValueError(f"'{name}' appears twice")
        record[name] = value
    return record


def _is_workbook(path: Path) -> bool:
    """As against text, which may be zipped too."""
    if (start := read_bytes(path, 4)) != ZIP_MARK:
        return start == b"\xd0\xcf\x11\xe0"
    with refusing_damage(path, "a spreadsheet or a zip archive"), zipfile.ZipFile(path) as archive:
        return any(name.startswith("xl/") or name in ("[Content_Types].xml", "mimetype") for name in archive.namelist())


def _read_workbook(path: Path) -> Table:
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

    usual = {*ROW_NAMES, *LABELS}
    filled = [name for name, rows in sheets.items() if rows]
    chosen = (
        [name for name in filled if any(has_image_suffix(cell) for row in sheets[name][:50] for cell in row.cells)]
        or [name for name in filled if any(key(cell) in usual for row in sheets[name][:50] for cell in row.cells)]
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
