"""One folder of the cache: what one model, with one adapter, said of one set of images."""

import json
import logging
import math
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import pyarrow as pa
from filelock import FileLock, Timeout

from eacp.home import cache_folder
from eacp.store.files import CacheError, write_atomically, writing
from eacp.store.shards import FORMAT_VERSION, Matrix, read_matrix

logger = logging.getLogger(__name__)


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
    """All that determines the logits. The entry's key is its digest."""

    @property
    def n_shards(self) -> int:
        return math.ceil(self.n_rows / self.shard_rows)


@dataclass(frozen=True)
class Entry:
    key: str

    @staticmethod
    def all() -> list["Entry"]:
        return [Entry(folder.name) for folder in sorted(cache_folder().glob("outputs/*")) if folder.is_dir()]

    @property
    def folder(self) -> Path:
        return cache_folder() / "outputs" / self.key

    # Parquet readers pass over names that start with an underscore, so the folder reads as one table.
    @property
    def description_path(self) -> Path:
        return self.folder / "_entry.json"

    def state_path(self, index: int) -> Path:
        return self.folder / f"_state-{index:05}.safetensors"

    def shard_path(self, index: int) -> Path:
        return self.folder / f"part-{index:05}.parquet"

    @contextmanager
    def lock(self, *, wait: bool = True) -> Iterator[None]:
        """Keep other runs out. The system releases the lock if its holder dies."""
        lock = FileLock(cache_folder() / "locks" / f"{self.key}.lock")
        with writing(cache_folder() / "locks"):
            try:
                acquired = bool(lock.acquire(blocking=False))
            except Timeout:
                acquired = False
        if not acquired and wait:
            logger.info("Waiting for another run, which is computing the same outputs")
            lock.acquire()
        elif not acquired:
            raise Timeout(lock.lock_file)
        try:
            yield
        finally:
            lock.release()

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
            with writing(self.folder):
                self.description_path.touch()
        else:
            text = json.dumps({"version": FORMAT_VERSION, **asdict(description)}, indent=2)
            write_atomically(self.description_path, text.encode())

    def remove(self) -> None:
        with self.lock():
            shutil.rmtree(self.folder, ignore_errors=True)

    def matrices(self, column: str, n_shards: int) -> Iterator[Matrix]:
        for index in range(n_shards):
            try:
                yield read_matrix(self.shard_path(index), column)
            except (OSError, pa.ArrowException) as error:
                raise CacheError(f"{self.shard_path(index)} was lost during this run. Run again.") from error
