"""A file of sets, read back in any of its formats, with its record if that is still at hand."""

import json
from array import array
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow.parquet as pq
from numpy.typing import NDArray

from eacp.conformal.arrays import Ints
from eacp.conformal.classes.headings import key
from eacp.data.limits import MOST_CLASSES
from eacp.data.tables import Column, as_text, refusing_damage
from eacp.data.tables.formats import is_parquet, open_table
from eacp.data.textfiles import read_bytes, read_short_text, refuse_obstacle
from eacp.errors import InputError, suggest_path
from eacp.labelling.sets_file import DECISION, SCHEMA
from eacp.labelling.sets_record import MOST_BYTES, PARQUET_KEY, SetsRecord, digest_sets, record_beside
from eacp.labelling.sheet_draw import NUMBER_DIGITS

COLUMNS = ("id", "indices", "classes")
# As every release has begun it.
OWN_HEADER = b"id,size,classes,probabilities,indices"


@dataclass(frozen=True)
class StoredSets:
    path: Path
    ids: list[str]
    offsets: Ints
    indices: NDArray[np.intc]
    names_seen: dict[int, str]
    """Of the classes that are in some set."""
    record: SetsRecord | None
    is_changed: bool
    """Whether there was a record, but of other sets."""

    def __getitem__(self, row: int) -> list[int]:
        members: list[int] = self.indices[self.offsets[row] : self.offsets[row + 1]].tolist()
        return members

    @property
    def batch(self) -> str:
        """If no record identifies the rows, the sets at least choose the draw."""
        recorded = self.record and self.record.batch
        return recorded or digest_sets(np.diff(self.offsets), self.indices)[:NUMBER_DIGITS]

    @property
    def known_rows(self) -> list[int]:
        return self.record.known_rows if self.record else []

    def top_probabilities(self, rows: Collection[int]) -> list[float]:
        """Of the first class in each of these sets, in the file's order."""
        with refusing_damage(self.path, "a file of sets"):
            column = _columns(self.path).get("probabilities")
            cells = column.values() if column else [[1]] * len(self.ids)
            return [float(_as_list(cell)[0]) for row, cell in enumerate(cells) if row in rows]

    def none_labels(self, given: Sequence[str]) -> list[str]:
        return [*(self.record.none_labels if self.record else ()), *given]

    def why_no_record(self) -> str:
        if self.is_changed:
            return f"{self.path} has changed since 'eacp predict' wrote it, so its record no longer counts"
        if is_parquet(self.path):
            return f"{self.path} holds no record of how it was made"
        return f"{self.path} has no {record_beside(self.path).name} beside it"


def read_sets(path: Path) -> StoredSets:
    refuse_obstacle(path)
    if not path.is_file():
        hint = "Name the file that 'eacp predict' wrote." if path.exists() else suggest_path(path)
        raise InputError(f"There is no file {path}. {hint}")
    columns = _columns(path)
    if columns and not {"id", "indices"} <= columns.keys():
        raise InputError(f"{path} lacks the column id or indices. Name a file that 'eacp predict' wrote.")
    if not columns or not (
        ids := [each if isinstance(each, str) else as_text(each) for each in columns["id"].values()]
    ):
        raise InputError(f"{path} holds no sets. Name a file that 'eacp predict' wrote.")
    names: dict[int, str] = {}
    sizes, indices = array("i"), array("i")
    with refusing_damage(path, "a file of sets"):
        classes = columns.get("classes", columns["indices"])
        for members, named in zip(map(_as_list, columns["indices"].values()), classes.values(), strict=True):
            if not names.keys() >= set(members):
                names.update(zip(members, map(str, _as_list(named)), strict=True))
            sizes.append(len(members))
            indices.extend(members)
        if names and not 0 <= min(names) <= max(names) < MOST_CLASSES:
            raise ValueError("a class's index is out of range")
        record = read_record(path)

    is_changed = record is not None and record.digest != digest_sets(sizes, indices)
    if record and is_changed and (record.known_rows or record.saw_all_labels):
        raise InputError(
            f"Labels helped to make the sets of {path}, and it has changed since, so their rows cannot be found. "
            "Audit the file as 'eacp predict' wrote it."
        )
    offsets = np.concatenate([[0], np.cumsum(sizes)])
    return StoredSets(path, ids, offsets, np.asarray(indices), names, None if is_changed else record, is_changed)


def holds_only_sets(path: Path) -> bool:
    """Not if someone has added a column, as for labels."""
    start = read_bytes(path, 100).removeprefix(b"\xef\xbb\xbf")
    if not (is_parquet(path) or start.startswith((b'{"id"', OWN_HEADER))):
        return False
    with suppress(InputError), refusing_damage(path, "a file of sets"):
        if is_parquet(path):
            names = pq.read_schema(path).names
        else:
            with path.open(encoding="utf-8-sig") as file:  # the first line will do, of what may be gigabytes
                names = json.loads(line) if (line := file.readline()).startswith("{") else line.strip().split(",")
        return {*COLUMNS} <= {*names} <= {*SCHEMA.names, *DECISION.names}
    return False


def _as_list(cell: Any) -> list[Any]:
    members = json.loads(cell) if isinstance(cell, str) else cell
    if not isinstance(members, list):
        raise ValueError("a set is not a list")
    return members


def _columns(path: Path) -> dict[str, Column]:
    return {key(column.name): column for column in open_table(path).columns}


def read_record(path: Path) -> SetsRecord | None:
    if is_parquet(path):
        content = (pq.read_schema(path).metadata or {}).get(PARQUET_KEY)
        return SetsRecord.decode(content, path) if content else None
    try:
        is_there = (beside := record_beside(path)).exists()
    except OSError:  # the name is too long
        return None
    return SetsRecord.decode(read_short_text(beside, MOST_BYTES), beside) if is_there else None
