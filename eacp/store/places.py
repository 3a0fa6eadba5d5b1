"""Where eacp keeps its data, cache and runs: in folders, or for the cache also on S3."""

import fnmatch
import os
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from eacp.errors import CacheError, InputError, explain

CACHE_VARIABLE = "EACP_CACHE"


class Stat(NamedTuple):
    st_size: int
    st_mtime: float


@dataclass(frozen=True, order=True)
class ObjectPath:
    """A path on S3, with as much of ``pathlib.Path`` as the cache uses."""

    path: str
    files: Any = field(compare=False, repr=False)
    info: Any = field(default=None, compare=False, repr=False)
    """What a listing said of it, which saves a request."""

    def __str__(self) -> str:
        return f"s3://{self.path}"

    def __truediv__(self, name: str) -> "ObjectPath":
        return ObjectPath(f"{self.path}/{name}", self.files)

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def parent(self) -> "ObjectPath":
        return ObjectPath(posixpath.dirname(self.path), self.files)

    @contextmanager
    def open(self) -> Iterator[Any]:
        """For reading, at any offset."""
        with self._asking():
            file = self.files.open_input_file(self.path)
        with file:
            yield file

    def read_bytes(self) -> bytes:
        with self.open() as file, self._asking():
            return bytes(file.read())

    def write_bytes(self, content: bytes | memoryview) -> None:
        """An object appears whole or not at all."""
        with self._asking(), self.files.open_output_stream(self.path, compression=None) as file:
            file.write(content)

    def touch(self) -> None:
        self.write_bytes(self.read_bytes())

    def exists(self) -> bool:
        return bool(self._info().type.name != "NotFound")

    def is_dir(self) -> bool:
        return bool(self._info().type.name == "Directory")

    def stat(self) -> Stat:
        """A folder has no time of its own, and counts as old."""
        info = self._info()
        return Stat(info.size or 0, info.mtime.timestamp() if info.mtime else 0)

    def glob(self, pattern: str) -> list["ObjectPath"]:
        from pyarrow.fs import FileSelector

        with self._asking():
            listed = self.files.get_file_info(FileSelector(self.path, allow_not_found=True))
        return [
            replace(self / info.base_name, info=info) for info in listed if fnmatch.fnmatch(info.base_name, pattern)
        ]

    def remove(self) -> None:
        with self._asking():
            (self.files.delete_dir if self.is_dir() else self.files.delete_file)(self.path)

    def _info(self) -> Any:
        with self._asking():
            return self.info or self.files.get_file_info(self.path)

    @contextmanager
    def _asking(self) -> Iterator[None]:
        """An outage must not pass for a missing file, which would be computed again."""
        try:
            yield
        except FileNotFoundError:
            raise
        except OSError as error:
            raise _unreachable(self, error) from error


Place = Path | ObjectPath


def home() -> Path:
    return Path(os.environ.get("EACP_HOME") or "~/.eacp").expanduser().absolute()


def data_folder() -> Path:
    return home() / "data"


def local_folder() -> Path:
    """For what holds on this machine only."""
    return home() / "cache"


def cache_folder() -> Place:
    named = os.environ.get(CACHE_VARIABLE) or str(local_folder())
    return _open_bucket(named) if "://" in named else Path(named).expanduser().absolute()


@cache
def _open_bucket(uri: str) -> ObjectPath:
    from pyarrow.fs import FileSelector, FileSystem

    if "@" in uri or not uri.startswith("s3://"):
        raise InputError(
            "EACP_CACHE must be a folder or s3://BUCKET/FOLDER, with no key in it. "
            "Put keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    try:
        files, path = FileSystem.from_uri(uri)
        with suppress(FileNotFoundError):  # It is still empty.
            files.get_file_info(FileSelector(path))  # Not of the bucket, to which the user may have no rights.
    except (OSError, ValueError) as error:
        if "NO_SUCH_BUCKET" in str(error):
            raise InputError(f"EACP_CACHE: there is no bucket s3://{uri.split('/')[2]}. Create it.") from None
        raise _unreachable(uri.partition("?")[0], error) from None
    return ObjectPath(path.rstrip("/"), files)


def _unreachable(place: object, error: Exception) -> CacheError:
    cause = explain(error).partition("s3://")[0].rpartition("AWS Error")[2].strip()[:160]
    return CacheError(
        f"Cannot use {place} ({cause}). Check EACP_CACHE, AWS_ENDPOINT_URL and your keys, then run again: "
        "finished work is kept."
    )
