"""The rows that a monitor has seen in each table, handled or not yet. A row keeps its key wherever it moves."""

import json
from dataclasses import dataclass, field
from itertools import islice
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from eacp.errors import EacpError
from eacp.monitor.ledger import Ledger
from eacp.store.files import write_atomically

FORMAT_VERSION = 1
FILE = "_tables.parquet"
NO_LABEL = -1


class Seen(NamedTuple):
    id: str
    """As in the table. Empty if it has none."""
    digest: int
    """Of the outputs or the text."""
    mark: float
    """A figure that rounding the outputs hardly changes."""
    is_plain: bool
    """Whether another input may well give the very same, as with a forest's votes or a short text."""
    label: int = NO_LABEL
    key: str = ""
    name: str = ""
    """In the record and the sheet. No other row has it."""


SCHEMA = pa.schema(
    zip(Seen._fields, [pa.string(), pa.int64(), pa.float64(), pa.bool_(), pa.int32(), *[pa.string()] * 2], strict=True)
)


@dataclass(eq=False)
class SourceFile:
    """A table as it was last read, or rows that have since gone from one."""

    file: str
    stamp: list[int]
    rows: list[Seen] = field(repr=False)
    read_as: str = ""
    """The settings that it was read with. Empty if it must be read again, changed or not."""
    bad_rows: list[str] = field(default_factory=list)
    label_fault: str | None = None
    ends_open: bool = False
    is_gone: bool = False


def read_roster(ledger: Ledger) -> list[SourceFile]:
    path = ledger.folder / FILE
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            about = json.loads(file.metadata.metadata[b"eacp"])
            if about["version"] > FORMAT_VERSION:
                raise EacpError(f"{path} was made by a newer eacp (format {about['version']}). Upgrade eacp.")
            rows = map(Seen, *file.read().to_pydict().values())
        return [SourceFile(**each | {"rows": list(islice(rows, each["rows"]))}) for each in about["tables"]]
    except FileNotFoundError:
        return []
    except (OSError, ValueError, KeyError, TypeError, pa.ArrowException) as error:
        raise EacpError(
            f"{path} is damaged. Delete it; rows that have moved to another file will then count again."
        ) from error


def write_roster(ledger: Ledger, sources: list[SourceFile]) -> None:
    about = {"version": FORMAT_VERSION, "tables": [vars(each) | {"rows": len(each.rows)} for each in sources]}
    rows = [row for source in sources for row in source.rows]
    columns = {name: [row[place] for row in rows] for place, name in enumerate(Seen._fields)}
    sink = pa.BufferOutputStream()
    table = pa.table(columns, SCHEMA.with_metadata({"eacp": json.dumps(about)}))
    pq.write_table(table, sink, compression="zstd", write_page_checksum=True)
    write_atomically(ledger.folder / FILE, memoryview(sink.getvalue()))
