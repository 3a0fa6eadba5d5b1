"""The one reader of tables. The content tells the format: Parquet, JSON records, a spreadsheet, or delimited text."""

import json
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from eacp.data.held import once
from eacp.data.limits import MOST_OUTPUT_VALUES, check_limit
from eacp.data.tables import Column, Table, as_text, check_size, refusing_damage
from eacp.data.tables.delimited import read_delimited
from eacp.data.tables.headers import Row, count_usual, from_rows, is_data
from eacp.data.textfiles import (
    ZIP_MARK,
    as_seen,
    as_utf8,
    check_growth,
    decode_json,
    read_bytes,
    read_content,
    without_fence,
)
from eacp.errors import InputError, list_some

JSON_NAME = re.compile(r"\.(jsonl|ndjson|json)(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)
MOST_CELLS = 50_000_000


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet" or read_bytes(path, 5) == b"PAR1\x15"


def open_table(path: Path) -> Table:
    """For data, which many steps of a run ask about."""
    table = once(path, "table", partial(read_table, path), lambda table: max(table.nbytes, path.stat().st_size))
    return replace(table, path=path)


def read_table(path: Path) -> Table:
    if is_parquet(path):
        return _read_parquet(path)
    if _is_workbook(path):
        return _read_workbook(path)
    content = as_utf8(path, read_content(path))
    check_size(path, content.count(b"\n") - 1)
    if re.match(rb'\s*(\[\s*)?\{\s*"', content) or JSON_NAME.search(path.name):
        return _read_records(path, without_fence(content.decode()))
    return read_delimited(path, content)


def _read_parquet(path: Path) -> Table:
    import pyarrow.parquet as pq

    with refusing_damage(path, "Parquet"), pq.ParquetFile(path) as file:
        check_size(path, file.metadata.num_rows, file.metadata.num_columns)
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        count = sum(group.column(place).num_values for group in groups for place in range(group.num_columns))
        check_limit(count, MOST_OUTPUT_VALUES, "values", path, "Split it, or keep a sample.")
        table = file.read()
        indices = (table.schema.pandas_metadata or {}).get("index_columns", [])
        described = json.loads((table.schema.metadata or {}).get(b"huggingface", "{}")).get("info", {})
        features = described.get("features") or {}
        label_names = {name: feature.get("names") for name, feature in features.items() if isinstance(feature, dict)}
        columns = [
            Column(as_seen(name), column, [name] == indices, label_names.get(name))
            for name, column in zip(table.column_names, table.columns, strict=True)
        ]
        # pandas keeps an index of evenly spaced numbers in the metadata, which other tools copy after dropping rows.
        for index in (index for index in indices if isinstance(index, dict)):
            ids = range(index["start"], index["stop"], index["step"])
            if len(ids) == len(table) and (index["name"] or ids != range(len(table))):
                columns.insert(0, Column(str(index["name"] or ""), [*ids], is_index=True))
    return Table(path, columns, list(range(1, len(table) + 1)))


def _read_records(path: Path, text: str) -> Table:
    names: dict[str, str] = {}
    spelled = cache(lambda name: names.setdefault(as_seen(name).casefold(), as_seen(name)))
    records = {}
    for place, (number, record) in enumerate(_parse_json(path, text)):
        if not isinstance(record, dict):
            raise InputError(f'{path}, row {number} is not a JSON object. Write each as {{"id": ..., "label": ...}}.')
        records[place, number] = dict(zip(map(spelled, record), record.values(), strict=True))
    check_size(path, len(records), len(names))
    check_limit(len(records) * len(names), 2 * len(text) + MOST_CELLS, "cells", path, "Give all rows the same keys.")
    columns = [Column(name, [record.get(name) for record in records.values()]) for name in names.values()]
    return Table(path, columns, [number for _, number in records])


def _parse_json(path: Path, text: str) -> Iterator[tuple[int, Any]]:
    """The records of one list, or of a line each, with the line on which each starts."""
    decoder = json.JSONDecoder(object_pairs_hook=_refuse_repeated_keys)
    between = re.compile(r"[\s,\[\]\ufeff]*" if re.match(r"\s*\[\s*\{", text) else r"[\s,\ufeff]*")
    number, counted, end = 1, 0, 0
    while (gap := between.match(text, end)) and (start := gap.end()) < len(text):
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
                cells = workbook.get_sheet_by_name(sheet.name)
                grid = enumerate(cells.to_python(), (cells.start or (0, 0))[0] + 1)
                rows = [Row(number, [*map(as_text, values)]) for number, values in grid]
                sheets[sheet.name] = [row for row in rows if row.extent]

    filled = [name for name, rows in sheets.items() if rows]
    chosen = [
        name for name in filled if any(is_data(row) or count_usual(row) > 1 for row in sheets[name][:50])
    ] or filled
    if len(chosen) > 1:
        raise InputError(f"{path} has a table in several sheets: {list_some(chosen)}. Save the one you mean by itself.")
    return from_rows(path, sheets[chosen[0]] if chosen else [])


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
