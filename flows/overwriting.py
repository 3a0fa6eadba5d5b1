"""No output may overwrite an input. Every command that writes a user's file asks here first."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from eacp.errors import InputError, find_obstacle
from eacp.store.places import home

if TYPE_CHECKING:
    from eacp.data.sources import DataSource
    from eacp.data.tables.columns import TableSettings

Data = tuple["DataSource", "TableSettings"]
# How the files start that these commands write.
OUR_STARTS = (b"[", b"{", b"id,size,", b"PAR1")


def check_output(
    flag: str,
    path: Path | None,
    *,
    files: Iterable[Path] = (),
    data: Iterable[Data] = (),
    models: Iterable[str] = (),
    may_be_stream: bool = False,
) -> None:
    """Refuse a place that cannot be written to, or that is one of the inputs under any name.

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
    target, thorough = path.stat(), not _is_like_an_output(path)
    for file in _inputs(files, data, models, thorough):
        try:
            is_same = os.path.samestat(target, file.stat())
        except (OSError, ValueError):  # whatever reads that input will say so
            continue
        if is_same:
            alias = "" if file.absolute() == path.absolute() else f" ({file})"
            raise InputError(
                f"{flag}: {path} is one of this command's inputs{alias}, and would be lost. Name another file."
            )


def _is_like_an_output(path: Path) -> bool:
    """Such a file is no image and no weights, so running a command again need not list millions of those."""
    from eacp.data.images import SUFFIXES

    if path.resolve().suffix.lower() in SUFFIXES or not os.access(path, os.R_OK):
        return False
    with path.open("rb") as file:
        start = file.read(8)
    return not start or (start.startswith(OUR_STARTS) and b"\0" not in start)


def _inputs(files: Iterable[Path], data: Iterable[Data], models: Iterable[str], thorough: bool) -> Iterator[Path]:
    yield from files
    yield home() / "mlflow.db"
    if (store := os.environ.get("MLFLOW_TRACKING_URI", "")).startswith("sqlite:///"):
        yield Path(store.removeprefix("sqlite:///"))
    # The plug-ins, with all that they import.
    for module in list(sys.modules.values()):
        if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str):
            yield Path(file)
    for name in models:
        yield from _model_files(name, thorough)
    for source, settings in data:
        yield from source.files()
        if thorough:
            yield from source.image_files(settings)


def _model_files(name: str, thorough: bool) -> Iterator[Path]:
    from eacp.models.cards import card_at_hand
    from eacp.models.names import parse_model
    from eacp.models.sources import find_source

    spec = parse_model(name)
    yield from spec.described_in
    if spec.checkpoint:
        yield spec.checkpoint
    elif spec.source == "hf" and Path(spec.architecture).is_absolute():
        yield from find_source("hf").fetch(spec.architecture)
    elif thorough:
        with suppress(InputError):
            yield from map(Path, card.files if (card := card_at_hand(spec)) else ())
