"""No command replaces a file that it did not make for the same purpose. Each that writes a user's file asks here."""

import json
import os
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from eacp.errors import EacpError, InputError, find_obstacle

if TYPE_CHECKING:
    from eacp.conformal.stats import CalibrationStats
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
            alias = "" if file.absolute() == path.absolute() else f" ({file})"
            raise InputError(
                f"{flag}: {path} is one of this command's inputs{alias}, and would be lost. Name another file."
            )
    kind = kind or KIND_OF_FLAG[flag]
    with suppress(OSError):
        if not path.stat().st_size or kind.fits(path):
            return
    raise InputError(f"{flag}: {path} is not {kind.name} as eacp writes it, and would be lost. Name another place.")


def _is_same(one: Path, other: Path) -> bool:
    try:
        return one.samefile(other)
    except (OSError, ValueError):  # whatever reads that input will say so
        return False


def refuse_losing_labels(flag: str, path: Path, new: "CalibrationStats") -> None:
    """A certified calibration gives way only to one that has the labels of the same rows."""
    try:
        old = json.loads(path.read_bytes())["certificate"]
        digest, rows = old["digest"], {*old["rows"], *old.get("none_rows", ())}
    except (OSError, ValueError, KeyError, TypeError):  # there is none, or it is damaged
        return
    if not (new.certificate and new.certificate.digest == digest and rows <= {*new.certificate.known().rows.tolist()}):
        raise InputError(
            f"{flag}: {path} is certified by {len(rows):,} labels, which would be lost. Name another file."
        )


def keep_audited_sets(path: Path, batch: str) -> Path | None:
    """Move aside the sets of other rows, if a sheet may need them for its verdict. Returns their new place."""
    from eacp.labelling.sets_file import record_path
    from eacp.labelling.sets_reading import read_record
    from eacp.labelling.sheet_draw import logged
    from eacp.labelling.sheet_names import numbered, tagged

    record = None
    with suppress(InputError):
        record = read_record(path) if path.is_file() and path.stat().st_size else None
    # Of a record in format 1 it is unknown whether a sheet was drawn.
    audited = {None, *(draw.batch for _, draw in logged(path.parent))}
    if record is None or record.batch == batch or record.batch not in audited:
        return None
    kept = next(each for each in numbered(tagged(path, record.batch or record.digest)) if not os.path.lexists(each))
    try:
        path.rename(kept)
        if (beside := record_path(path)) and (moved := record_path(kept)):
            beside.rename(moved)
    except OSError as error:
        raise EacpError(f"Cannot move {path} to {kept}: {error.strerror}. Name another file for --out.") from error
    return kept
