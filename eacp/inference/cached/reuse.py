"""Rows that a frozen model has made before, in entries for other sets of images, as when a folder has grown."""

from collections import defaultdict
from typing import Any

import numpy as np

from eacp.store.entry import Entry
from eacp.store.index import key_of, recall, remember
from eacp.store.places import Place
from eacp.store.shards import Matrix, read_matrix, read_shard

# An entry is known by its first few images, which are a random sample, as rows are sorted by digest.
SAMPLE_SIZE = 8


class EarlierRows:
    """The entries whose recipes differ from this one only in their images."""

    def __init__(self, recipe: dict[str, Any]) -> None:
        self._family = key_of(["entries", recipe | {"images": None}])
        self._is_fp32 = recipe["precision"] == "fp32"
        self._places: dict[str, tuple[Place, int]] = {}

    def join(self, entry: Entry, digests: list[str]) -> None:
        if entry.key not in (members := self._members()):
            present = {each.key for each in Entry.all()}
            members = {key: sample for key, sample in members.items() if key in present}
            remember(self._family, members | {entry.key: digests[:SAMPLE_SIZE]}, shared=True)

    def find(self, digests: set[str], besides: Entry) -> set[str]:
        """Those that other entries hold."""
        for key, sample in reversed(self._members().items()):
            is_wanted = key != besides.key and any(each in digests and each not in self._places for each in sample)
            if is_wanted and (not self._is_fp32 or Entry(key).is_known_exact()):
                for path in Entry(key).folder.glob("part-*.parquet"):
                    held = shard.rows.image_digests if (shard := read_shard(path)) else []
                    self._places |= {digest: (path, row) for row, digest in enumerate(held) if digest in digests}
        return set(self._places)

    def merge(self, digests: list[str], column: str, computed: Matrix | None) -> Matrix:
        """A row for each digest: reused where it can be, and else the next of those computed."""
        by_source: dict[Place | None, list[tuple[int, int]]] = defaultdict(list)
        for position, digest in enumerate(digests):
            path, row = self._places.get(digest) or (None, len(by_source[None]))
            by_source[path].append((position, row))
        positions, parts = [], []
        for path, pairs in by_source.items():
            if (source := read_matrix(path, column) if path else computed) is not None:
                positions += [position for position, _ in pairs]
                parts.append(source[[row for _, row in pairs]])
        merged: Matrix = np.concatenate(parts)[np.argsort(positions)]
        return merged

    def _members(self) -> dict[str, list[str]]:
        return dict(recall(self._family, shared=True) or {})
