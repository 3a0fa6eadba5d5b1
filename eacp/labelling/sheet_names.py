"""Names for sheets and sets under which no earlier one is lost."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path

from eacp.data.textfiles import read_bytes
from eacp.errors import InputError
from eacp.labelling.sheet_draw import Draw

SETS, SHEET = "sets.csv", "to-label.csv"
MOST_BYTES_TO_DRAW, TAG_DIGITS = 2**16, 6


def numbered(path: Path) -> Iterator[Path]:
    """Without end: sets.csv, sets-2.csv, and so on."""
    yield path
    yield from (path.with_stem(f"{path.stem}-{number}") for number in count(2))


def unused_sheet(batch: str | None = None) -> Path:
    """In the current folder. The sheet that this batch has already will do, as its labels are kept."""
    return next(sheet for sheet in numbered(Path(SHEET)) if is_unused(sheet, batch))


def is_unused(sheet: Path, batch: str | None = None) -> bool:
    def is_of_batch(file: Path) -> bool:
        with suppress(InputError):
            return batch is not None and str(Draw(batch)).encode() in read_bytes(file, MOST_BYTES_TO_DRAW)
        return False

    return all(not file.exists() or is_of_batch(file) for file in (sheet, sheet.with_suffix(".html")))


def tagged(sets: Path, batch: str) -> Path:
    """The name that sets get when those of other rows take their place."""
    tag = f"-{batch[-TAG_DIGITS:]}"
    return sets.with_stem(sets.stem.removesuffix(tag) + tag)
