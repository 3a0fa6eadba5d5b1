"""Sets as a file: CSV, Parquet or JSON lines."""

import json
import re
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from eacp.atomic import replacing
from eacp.conformal.classes.names import NO_CLASS
from eacp.data.tables.writing import csv_cells, csv_line, inert_json, inert_path, inert_text
from eacp.errors import EacpError, InputError, warn
from eacp.labelling.sets_record import PARQUET_KEY, SetsRecord, record_beside

Spelling = Callable[[Any], str]

ROWS_AT_ONCE = 1024
SCHEMA = pa.schema(
    {
        "id": pa.string(),
        "size": pa.int32(),
        "classes": pa.list_(pa.string()),
        "probabilities": pa.list_(pa.float32()),
        "indices": pa.list_(pa.int32()),
        "p_value": pa.float64(),
    }
)
DECISION = pa.schema({"accepted": pa.bool_(), "prediction": pa.string()})
SIGNED_NUMBER = re.compile(r"[+-][0-9]+(\.[0-9]+)?")


def check_suffix(path: Path) -> None:
    if path.suffix.lower() not in WRITERS:
        raise InputError(f"The ending of {path} names no format. Use .csv, .parquet or .jsonl.")


def write_sets(path: Path, table: pa.Table, record: SetsRecord) -> None:
    schema = pa.schema([*SCHEMA, *DECISION]) if "accepted" in table.column_names else SCHEMA
    try:
        with replacing(path) as draft:
            WRITERS[path.suffix.lower()](draft, schema, _named(table, schema, record), record)
    except OSError as error:
        raise EacpError(f"Cannot write {path}: {error.strerror}. The outputs are cached, so run again.") from error
    if beside := record_path(path):
        try:
            with replacing(beside) as draft:
                draft.write_bytes(record.encode())
        except OSError as error:
            warn(f"Cannot write {beside}: {error.strerror}. 'eacp audit' will ask for what it holds.")


def record_path(path: Path) -> Path | None:
    return None if WRITERS[path.suffix.lower()] is _write_parquet else record_beside(path)


def _named(table: pa.Table, schema: pa.Schema, record: SetsRecord) -> Iterator[pa.Table]:
    """A row that is known to belong to no class has the first none-label for its prediction."""
    names = pa.array([*record.classes.short_names, *record.none_labels[:1]])
    if "predicted" in table.column_names:
        predicted = table["predicted"].to_numpy()
        table = table.append_column(
            "prediction", names.take(np.where(predicted == NO_CLASS, len(names) - 1, predicted))
        )
    for batch in table.to_batches(ROWS_AT_ONCE):
        indices = batch["indices"].cast(pa.list_(pa.int32())).take(np.arange(len(batch)))
        classes = pa.ListArray.from_arrays(indices.offsets, names.take(indices.values))
        yield pa.Table.from_batches([batch]).append_column("classes", classes).select(schema.names).cast(schema)


def _spelled(parts: Iterator[pa.Table], spellings: dict[str, Spelling]) -> Iterator[list[list[str]]]:
    """Each part as columns of text. A list is JSON, as names may hold any separator."""
    for part in parts:
        yield [_spell(part[name].combine_chunks(), spellings[name]) for name in part.column_names]


def _spell(column: pa.Array, spelling: Spelling) -> list[str]:
    if not pa.types.is_list(column.type):
        return list(map(spelling, column.to_pylist()))
    items, offsets = _spell(column.values, spelling), column.offsets.to_pylist()
    return [f"[{', '.join(items[start:end])}]" for start, end in pairwise(offsets)]


def _six_digits(value: float) -> str:
    text = f"{value:.6g}"
    return text if 0 < value < 0.99 else json.dumps(float(text))  # JSON has 1.0 for 1


def _in_json() -> dict[str, Spelling]:
    """Columns with few different values have each spelled once."""
    few = {name: cache(json.dumps) for name in ("size", "classes", "indices", "accepted", "prediction")}
    return few | {"id": json.dumps, "probabilities": _six_digits, "p_value": lru_cache(2**16)(json.dumps)}


def _write_parquet(path: Path, schema: pa.Schema, parts: Iterator[pa.Table], record: SetsRecord) -> None:
    with pq.ParquetWriter(path, schema.with_metadata({PARQUET_KEY: record.encode()}), compression="zstd") as writer:
        for part in parts:
            writer.write_table(part)


def _write_json_lines(path: Path, schema: pa.Schema, parts: Iterator[pa.Table], _: SetsRecord) -> None:
    line = "{" + ", ".join(f'"{name}": %s' for name in schema.names) + "}\n"
    with path.open("w", encoding="utf-8", newline="\n") as file:
        for columns in _spelled(parts, _in_json()):
            file.write("".join(line % row for row in zip(*columns, strict=True)))


def _write_csv(path: Path, schema: pa.Schema, parts: Iterator[pa.Table], _: SetsRecord) -> None:
    inert: dict[str, Spelling] = {"id": inert_path, "classes": cache(inert_json), "prediction": cache(_inert_class)}
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(csv_line(schema.names, "\r\n"))
        for columns in _spelled(parts, _in_json() | inert):
            file.write("".join(",".join(row) + "\r\n" for row in zip(*map(csv_cells, columns), strict=True)))


def _inert_class(name: str) -> str:
    """A class called -1 is no formula, and must be read back as itself."""
    return name if SIGNED_NUMBER.fullmatch(name) else inert_text(name)


WRITERS: dict[str, Callable[[Path, pa.Schema, Iterator[pa.Table], SetsRecord], None]] = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".jsonl": _write_json_lines,
    ".ndjson": _write_json_lines,
}
