"""No command replaces a file that it did not make for the same purpose. Each that writes a user's file asks here."""

import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from eacp.errors import InputError, find_obstacle

if TYPE_CHECKING:
    from eacp.data.sources import DataSource
    from eacp.data.tables.columns import TableSettings

Data = tuple["DataSource", "TableSettings"]
START_BYTES = 4096


class Kind(NamedTuple):
    name: str
    fits: Callable[[Path], bool]


def _starting(pattern: bytes) -> Callable[[Path], bool]:
    def fits(path: Path) -> bool:
        with path.open("rb") as file:
            return bool(re.match(pattern, file.read(START_BYTES), re.DOTALL))

    return fits


def _is_exported(path: Path) -> bool:
    """Tables and figures bear no sign, but they come with the table of all results."""
    return _starting(rb"model,shift,method,alpha,[\w,]*,sees_labels,")(path.with_name("results.csv"))


RECORD = Kind("a record of sets", _starting(rb'\{"format_version": \d+, "digest": '))
# For the commands that have one output for each flag, and name no kind.
KIND_OF_FLAG = {
    "--json": Kind("a run's results", _starting(rb'\[\s*(\]\s*$|\{\s*"model": .*?"shift": .*?"sees_labels": )')),
    "--export": Kind("an export", _is_exported),
    "--out": Kind("a report", _starting(r"\s*<!doctype html>.* · eacp</title>".encode())),
}


def check_output(
    flag: str,
    path: Path | None,
    kind: Kind | None = None,
    *,
    files: Iterable[Path] = (),
    data: Iterable[Data] = (),
    may_be_stream: bool = False,
) -> None:
    """Refuse a place that cannot be written to, or holds an input, or anything but an earlier output of this kind.

    Args:
        flag: The setting that names the place.
        may_be_stream: Whether a pipe or a device will do, as the file is written in place and not swapped in.
    """
    if path is None:
        return
    if not may_be_stream and path.exists() and (obstacle := find_obstacle(path)):
        raise InputError(f"{flag}: {obstacle.partition(', not a regular')[0]}. Name a regular file.")
    if path.is_dir() or not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"{flag}: cannot write {path}. Name a file in a folder that exists and can be written to.")
    if not path.is_file():
        return
    for file in (*files, *(file for source, _ in data for file in source.files())):
        if _is_same(path, file):
            raise InputError(f"{flag}: {file} is one of the inputs, and would be lost. Name another file than {path}.")
    kind = kind or KIND_OF_FLAG[flag]
    with suppress(OSError):
        if not path.stat().st_size or kind.fits(path):
            return
    raise InputError(f"{flag}: {path} is not {kind.name} as eacp writes it, and would be lost. Name another place.")


def _is_same(one: Path, other: Path) -> bool:
    with suppress(OSError, ValueError):  # whatever reads that input will say so
        return one.samefile(other)
    return False
