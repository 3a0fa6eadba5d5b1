"""What the monitor needs of a table, whether its rows hold outputs or texts."""

import hashlib
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Protocol

import pyarrow as pa

from eacp.conformal.classes.names import whole_number
from eacp.data.listing import Listing
from eacp.data.tables import MISSING
from eacp.errors import InputError
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.inference.fit import label_indices
from eacp.monitor.ledger import GROUP
from eacp.monitor.roster import NO_LABEL, Seen

MOST_LABELS_SIFTED = 2000


class Content(NamedTuple):
    rows: list[Seen]
    inputs: pa.Table
    """One column, under a name by which 'eacp predict' knows it."""
    numbers: list[int]
    """Where each row stands in the file."""
    faults: dict[int, str]
    """What is wrong with each row that was left out."""
    label_fault: str | None = None
    groups: list[str] | None = None


class Reader(Protocol):
    @property
    def model(self) -> ModelRef: ...

    def read(self, path: Path, scratch: Path) -> Content | None:
        """None if there are no rows yet."""

    def data(self, name: str, file: Path) -> DataRef:
        """For a Parquet file of ids and inputs."""

    def join(self, parts: list[pa.Table]) -> pa.Table:
        """The inputs of several steps."""


def groups_in(table: pa.Table) -> list[str] | None:
    return table[GROUP].to_pylist() if GROUP in table.column_names else None


def digest_of(content: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), signed=True)


def sift_labels(listing: Listing, model: ModelRef) -> tuple[list[int], str | None]:
    """Each row's class, and why some labels give none. One that is no class must not cost the others."""
    labels = listing.labels or [""] * len(listing)
    places = {label: row for row, label in reversed(list(enumerate(labels))) if label}

    def look_up(chosen: list[str]) -> dict[str, int]:
        some = replace(listing.take([places[label] for label in chosen]), faults=[])
        return dict(zip(chosen, label_indices(some, model) or (), strict=True)) if chosen else {}

    def is_known(label: str) -> bool:
        try:
            return bool(look_up([label]))
        except InputError:
            return False

    typed, fault = [label for label in places if label.lower() not in MISSING or is_known(label)], None
    try:
        found = look_up(typed)
    except InputError as error:
        known = set(filter(is_known, typed[:MOST_LABELS_SIFTED]))
        # A number that is no class may show that all are counted from elsewhere.
        is_misread = any(whole_number(label) is not None for label in set(typed) - known)
        found = {} if is_misread else {label: look_up([label])[label] for label in known}
        fault = f"{'Some labels do not count' if found else 'No label of this table counts'}. {error}"
    return [found.get(label, NO_LABEL) for label in labels], fault
