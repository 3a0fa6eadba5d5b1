"""One Parquet file of outputs. It carries its own checksum, so that it is committed once it is there."""

import hashlib
import json
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from eacp.store.files import write_atomically
from eacp.store.places import ObjectPath, Place

FORMAT_VERSION = 1
Matrix = NDArray[np.float32]
CHECKSUM_MARK, CHECKSUM_LENGTH = b'"file_sha256": "', 64


@dataclass(frozen=True)
class ShardRows:
    """What a shard says of its images, apart from the outputs."""

    ids: list[str]
    image_digests: list[str]
    labels: list[int | None]


@dataclass(frozen=True)
class Shard:
    rows: ShardRows
    counts: dict[str, int]
    """What the adapter had counted by the end of this shard."""


def write_shard(path: Place, shard: Shard, logits: Matrix, features: Matrix) -> None:
    table = pa.table(
        {
            "id": pa.array(shard.rows.ids, pa.string()),
            "sha256": pa.array(shard.rows.image_digests, pa.string()),
            "label": pa.array(shard.rows.labels, pa.int32()),
            "logits": _to_lists(logits),
            "features": _to_lists(features),
        }
    )
    about = {"version": FORMAT_VERSION, "counts": shard.counts, "file_sha256": "0" * CHECKSUM_LENGTH}
    sink = pa.BufferOutputStream()
    options = {"compression": "zstd", "use_dictionary": False, "write_statistics": ["label"], "store_schema": False}
    with pq.ParquetWriter(sink, table.schema, write_page_checksum=True, **options) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"eacp": json.dumps(about)})
    content = bytearray(sink.getvalue())
    slot, checksum = _checksum(path, content)
    content[slot] = checksum
    write_atomically(path, memoryview(content))


def read_shard(path: Place) -> Shard | None:
    """The shard, or None if it is missing or any byte of it is wrong."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    slot, checksum = _checksum(path, content)
    if content[slot] != checksum:
        return None
    # In this thread alone: one of Arrow's that lets go of Python's bytes while the process exits aborts it.
    file = pq.ParquetFile(pa.BufferReader(content), pre_buffer=False)
    columns = file.read(columns=["id", "sha256", "label"], use_threads=False).to_pydict()
    counts = json.loads(file.metadata.metadata[b"eacp"])["counts"]
    return Shard(ShardRows(columns["id"], columns["sha256"], columns["label"]), counts)


def read_matrix(path: Place, column: str) -> Matrix:
    opening = path.open() if isinstance(path, ObjectPath) else nullcontext(path)
    with opening as source, pq.ParquetFile(source, page_checksum_verification=True) as file:
        lists = file.read(columns=[column])[column]
    values: Matrix = lists.combine_chunks().flatten().to_numpy()
    return values.reshape(len(lists), len(values) // len(lists))


def _checksum(path: Place, content: bytes | bytearray) -> tuple[slice, bytes]:
    """Where the checksum stands, and its value: that of every other byte, and of the file's place in the cache."""
    start = content.rfind(CHECKSUM_MARK) + len(CHECKSUM_MARK)
    slot = slice(start, start + CHECKSUM_LENGTH)
    digest = hashlib.sha256(f"{path.parent.name}/{path.name}".encode())
    digest.update(memoryview(content)[: slot.start])
    digest.update(memoryview(content)[slot.stop :])
    return slot, digest.hexdigest().encode()


def _to_lists(matrix: Matrix) -> Any:
    offsets = np.arange(len(matrix) + 1, dtype=np.int32) * matrix.shape[1]
    return pa.ListArray.from_arrays(offsets, pa.array(matrix.reshape(-1), pa.float32()))
