"""One folder of the cache: what one model, with one adapter, said of one set of images."""

import json
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa

from eacp.errors import CacheError
from eacp.store.files import holding, remove, write_atomically
from eacp.store.places import Place, cache_folder, local_folder
from eacp.store.shards import FORMAT_VERSION, Matrix, read_matrix

# Joins a recipe once the key is made. An early eacp stored what a GPU had rounded to TF32 under the key of fp32.
EXACT = {"tf32": False}


class NewerFormatError(CacheError):
    """The entry must be left alone."""


@dataclass(frozen=True)
class Description:
    model: str
    data: str
    adapter: str
    n_rows: int
    n_classes: int
    shard_rows: int
    recipe: dict[str, Any]
    """All that determines the logits. The entry's key is its digest, without EXACT."""

    @property
    def n_shards(self) -> int:
        return math.ceil(self.n_rows / self.shard_rows)


@dataclass(frozen=True)
class Entry:
    key: str

    @staticmethod
    def all() -> list["Entry"]:
        keys = (folder.name for folder in (cache_folder() / "outputs").glob("*") if folder.is_dir())
        return [*map(Entry, sorted(keys))]

    @property
    def folder(self) -> Place:
        return cache_folder() / "outputs" / self.key

    # Parquet readers pass over names that start with an underscore, so the folder reads as one table.
    @property
    def description_path(self) -> Place:
        return self.folder / "_entry.json"

    @property
    def manifest_path(self) -> Place:
        return self.folder / "_manifest.json"

    def state_path(self, index: int) -> Place:
        return self.folder / f"_state-{index:05}.safetensors"

    def shard_path(self, index: int) -> Place:
        return self.folder / f"part-{index:05}.parquet"

    def lock(self, *, wait: bool = True) -> AbstractContextManager[None]:
        """S3 has no locks, so there this holds for one machine. Two that write one entry write the same rows."""
        root = cache_folder()
        locks = (root if isinstance(root, Path) else local_folder()) / "locks"
        return holding(locks / f"{self.key}.lock", "computing the same outputs", wait=wait)

    def description(self) -> Description | None:
        """What the entry holds, or None if that is missing or damaged."""
        try:
            stored = json.loads(self.description_path.read_bytes())
            version = stored.pop("version")
            if version > FORMAT_VERSION:
                raise NewerFormatError(f"{self.folder} was made by a newer eacp (format {version}). Upgrade eacp.")
            return Description(**stored)
        except (OSError, ValueError, KeyError, TypeError, AttributeError):
            return None

    def describe(self, description: Description) -> None:
        """Write the description, whose time stamp also tells when the entry was last used."""
        if self.description() == description:
            with suppress(OSError):  # another user's file, in a shared cache
                self.description_path.touch()
        else:
            text = json.dumps({"version": FORMAT_VERSION, **asdict(description)}, indent=2)
            write_atomically(self.description_path, text.encode())

    def is_known_exact(self) -> bool:
        description = self.description()
        return description is not None and EXACT.items() <= description.recipe.items()

    def commit(self, names: str, counts: dict[str, int]) -> None:
        """On S3, write the manifest, which must come last. It vouches for the shards, so no run need fetch them whole.

        Args:
            names: A digest of the rows' ids and labels.
        """
        if not isinstance(self.folder, Path):
            manifest = {"version": FORMAT_VERSION, "shards": self.shard_sizes(), "names": names, "counts": counts}
            write_atomically(self.manifest_path, json.dumps(manifest, indent=2).encode())

    def committed_counts(self, names: str, n_shards: int) -> dict[str, int] | None:
        """The adapter's counts, if there is a manifest and the shards are still as it says."""
        if not isinstance(self.folder, Path):
            with suppress(OSError, ValueError, KeyError, TypeError):
                manifest, sizes = json.loads(self.manifest_path.read_bytes()), self.shard_sizes()
                if (manifest["names"], manifest["shards"], len(sizes)) == (names, sizes, n_shards):
                    return dict(manifest["counts"])
        return None

    def shard_sizes(self) -> dict[str, int]:
        return {path.name: path.stat().st_size for path in self.folder.glob("part-*.parquet")}

    def remove(self) -> None:
        with self.lock():
            remove(self.folder)

    def matrices(self, column: str, n_shards: int) -> Iterator[Matrix]:
        return (self.matrix(column, index) for index in range(n_shards))

    def matrix(self, column: str, index: int) -> Matrix:
        try:
            return read_matrix(self.shard_path(index), column)
        except (OSError, pa.ArrowException) as error:
            with suppress(OSError, CacheError):
                remove(self.manifest_path)  # so that the next run checks every shard
            raise CacheError(f"{self.shard_path(index)} is lost or damaged. Run again to remake it.") from error
