"""One Parquet file of outputs, which carries what is needed to tell whether it is sound."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from eacp.store.files import write_atomically

FORMAT_VERSION = 1
Matrix = NDArray[np.float32]


@dataclass(frozen=True)
class Shard:
    ids: list[str]
    image_digests: list[str]
    labels: list[int | None]
    logits: Matrix
    features: Matrix
    counts: dict[str, int]
    """What the adapter had counted by the end of this shard."""

    def digest(self, place: str) -> str:
        """Covers the shard's place too, so that a file copied from another entry does not pass."""
        described = [place, self.ids, self.image_digests, self.labels, self.counts]
        digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
        for matrix in (self.logits, self.features):
            digest.update(np.ascontiguousarray(matrix, "<f4").reshape(-1).data)
        return digest.hexdigest()


def write_shard(path: Path, shard: Shard) -> None:
    about = {"version": FORMAT_VERSION, "digest": shard.digest(_place(path)), "counts": shard.counts}
    table = pa.table(
        {
            "id": pa.array(shard.ids, pa.string()),
            "sha256": pa.array(shard.image_digests, pa.string()),
            "label": pa.array(shard.labels, pa.int32()),
            "logits": _to_lists(shard.logits),
            "features": _to_lists(shard.features),
        },
        metadata={"eacp": json.dumps(about)},
    )
    sink = pa.BufferOutputStream()
    pq.write_table(
        table,
        sink,
        compression="zstd",
        use_dictionary=False,
        write_statistics=["id", "label"],
        write_page_checksum=True,
    )
    write_atomically(path, memoryview(sink.getvalue()))


def read_shard(path: Path) -> Shard | None:
    """The shard, or None if it is missing or damaged."""
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            table = file.read()
        about = json.loads(table.schema.metadata[b"eacp"])
        shard = Shard(
            ids=table["id"].to_pylist(),
            image_digests=table["sha256"].to_pylist(),
            labels=table["label"].to_pylist(),
            logits=_to_matrix(table["logits"]),
            features=_to_matrix(table["features"]),
            counts=about["counts"],
        )
        return shard if about["digest"] == shard.digest(_place(path)) else None
    except (OSError, pa.ArrowException, ValueError, KeyError, TypeError, AttributeError):
        return None


def read_logits(path: Path) -> Matrix:
    with pq.ParquetFile(path, page_checksum_verification=True) as file:
        return _to_matrix(file.read(columns=["logits"])["logits"])


def _place(path: Path) -> str:
    return f"{path.parent.name}/{path.name}"


def _to_lists(matrix: Matrix) -> Any:
    offsets = np.arange(len(matrix) + 1, dtype=np.int32) * matrix.shape[1]
    return pa.ListArray.from_arrays(offsets, pa.array(matrix.reshape(-1), pa.float32()))


def _to_matrix(column: Any) -> Matrix:
    values: Matrix = column.combine_chunks().flatten().to_numpy()
    return values.reshape(len(column), len(values) // max(1, len(column)))
