"""Tell a table's format from its content, and read it."""

import json
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from eacp.data.tables.delimited import read_delimited, split_at_spaces
from eacp.data.tables.rows import Row, Table, as_text, check_rows, refusing_damage
from eacp.data.tables.workbooks import is_workbook, read_workbook
from eacp.data.textfiles import as_seen, decode_json, read_bytes, read_content, read_text
from eacp.errors import InputError

SAMPLE_ROWS = 100
SAMPLE_BYTES = 2**22
JSON_NAME = re.compile(r"\.(jsonl|ndjson|json)(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)


def is_parquet(path: Path) -> bool:
    return path.suffix.lower() == ".parquet" or read_bytes(path, 5) == b"PAR1\x15"


def read_table(
    path: Path, *, only_start: bool = False, split_spaced: Callable[[str], list[str]] = split_at_spaces
) -> Table:
    if is_parquet(path):
        return _read_parquet(path, only_start)
    if is_workbook(path):
        return read_workbook(path)
    text = read_text(path, SAMPLE_BYTES if only_start else -1)
    is_list = bool(re.match(r'\s*\[\s*\{\s*"', text))
    if only_start and len(read_content(path, SAMPLE_BYTES + 1)) > SAMPLE_BYTES:
        text = read_text(path) if is_list else text.rpartition("\n")[0]
    text = text.rstrip("\x1a")  # the end mark that DOS's copy appends
    check_rows(text.count("\n") - 1, path)
    if is_list or re.match(r'\s*\{\s*"', text) or JSON_NAME.search(path.name):
        return _read_records(path, text, is_list)
    return read_delimited(path, text, split_spaced)


def _read_parquet(path: Path, only_start: bool) -> Table:
    import pyarrow.parquet as pq

    with refusing_damage(path, "Parquet"), pq.ParquetFile(path) as file:
        check_rows(file.metadata.num_rows, path)
        header = file.schema_arrow.names
        batch = next(file.iter_batches(SAMPLE_ROWS), None) if only_start else file.read()
        columns = [[as_text(value) for value in column.to_pylist()] for column in batch.columns] if batch else []
    rows = (Row(number, list(cells)) for number, cells in enumerate(zip(*columns, strict=True), 1))
    return Table((row for row in rows if row.filled), [name.strip() for name in header])


def _read_records(path: Path, text: str, is_list: bool) -> Table:
    names: dict[str, str] = {}
    records = []
    for number, record in _parse_json(path, text, is_list):
        if not isinstance(record, dict):
            raise InputError(f'{path}, row {number} is not a JSON object. Write each as {{"file": ..., "label": ...}}.')
        cells = {names.setdefault(as_seen(name).casefold(), as_seen(name)): value for name, value in record.items()}
        records.append((number, cells))
    header = list(names.values())
    rows = (Row(number, [as_text(cells.get(name)) for name in header]) for number, cells in records)
    return Table((row for row in rows if row.filled), header)


def _parse_json(path: Path, text: str, is_list: bool) -> Iterator[tuple[int, Any]]:
    decoder = json.JSONDecoder(object_pairs_hook=_refuse_repeated_keys)
    between = re.compile(r"[\s,\[\]\ufeff]*" if is_list else r"[\s,\ufeff]*")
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
    record: dict[str, Any] = {}
    for name, value in pairs:
        if name in record and record[name] != value:
            raise ValueError(f"'{name}' appears twice")
        record[name] = value
    return record
