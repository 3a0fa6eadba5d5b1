"""Sets as a file: CSV, Parquet or JSON lines."""

import json
import re
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from eacp.conformal.classes import NO_CLASS
from eacp.data.tables.writing import csv_line, inert_names, inert_path, inert_text
from eacp.errors import EacpError, InputError, warn
from eacp.predict.sets_record import PARQUET_KEY, SetsRecord, record_beside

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
        raise InputError(f"--out: the ending of {path} names no format. Use .csv, .parquet or .jsonl.")


def write_sets(path: Path, table: pa.Table, record: SetsRecord) -> None:
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    schema = pa.schema([*SCHEMA, *DECISION]) if "accepted" in table.column_names else SCHEMA
    try:
        WRITERS[path.suffix.lower()](partial, schema, _named(table, schema, record), record)
        partial.replace(path)
    except OSError as error:
        raise EacpError(f"Cannot write {path}: {error.strerror}. The outputs are cached, so run again.") from error
    finally:
        partial.unlink(missing_ok=True)
    if beside := record_path(path):
        try:
            partial.write_bytes(record.encode())
            partial.replace(beside)
        except OSError as error:
            warn(f"Cannot write {beside}: {error.strerror}. 'eacp audit' will need flags in its place.")
        finally:
            partial.unlink(missing_ok=True)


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
        indices = batch["indices"].cast(pa.list_(pa.int32())).take(pa.array(range(len(batch))))
        classes = pa.ListArray.from_arrays(indices.offsets, names.take(indices.values))
        yield pa.Table.from_batches([batch]).append_column("classes", classes).select(schema.names).cast(schema)


def _rows(parts: Iterator[pa.Table]) -> Iterator[dict[str, Any]]:
    for row in (row for part in parts for row in part.to_pylist()):
        yield row | {"probabilities": [float(f"{value:.6g}") for value in row["probabilities"]]}


def _write_parquet(path: Path, schema: pa.Schema, parts: Iterator[pa.Table], record: SetsRecord) -> None:
    with pq.ParquetWriter(path, schema.with_metadata({PARQUET_KEY: record.encode()}), compression="zstd") as writer:
        for part in parts:
            writer.write_table(part)


def _write_json_lines(path: Path, _schema: pa.Schema, parts: Iterator[pa.Table], _: SetsRecord) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(json.dumps(row) + "\n" for row in _rows(parts))


def _write_csv(path: Path, schema: pa.Schema, parts: Iterator[pa.Table], _: SetsRecord) -> None:
    """A list is JSON in its cell, as names may hold any separator."""
    with path.open("w", encoding="utf-8", newline="") as file:
        file.write(csv_line(schema.names, "\r\n"))
        for row in _rows(parts):
            file.write(csv_line([AS_CELL.get(name, json.dumps)(value) for name, value in row.items()], "\r\n"))


def _inert_class(name: str) -> str:
    """A class called -1 is no formula, and must be read back as itself."""
    return name if SIGNED_NUMBER.fullmatch(name) else inert_text(name)


AS_CELL: dict[str, Callable[[Any], str]] = {"id": inert_path, "classes": inert_names, "prediction": _inert_class}

WRITERS: dict[str, Callable[[Path, pa.Schema, Iterator[pa.Table], SetsRecord], None]] = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".jsonl": _write_json_lines,
    ".ndjson": _write_json_lines,
}
