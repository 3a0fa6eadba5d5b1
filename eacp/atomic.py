"""Writes that happen whole or not at all."""

import os
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

LEFTOVER_PATTERN = ".*.partial"
"""What a killed writer leaves behind."""
PAUSES_FOR_READERS = (0.01, 0.05, 0.2, 0.5, 1, 3)


@contextmanager
def replacing(target: Path, draft: Path | None = None) -> Iterator[Path]:
    """A free path for a file or a folder, which becomes the target if all goes well, and is removed if not."""
    # Beside the target, because a rename is atomic only within one file system.
    draft = draft or target.parent / f".{os.urandom(16).hex()}.partial"
    try:
        yield draft
        if draft.is_file():
            with draft.open("rb+") as file:  # Otherwise a power cut may leave the new name without its content.
                os.fsync(file.fileno())
        _move(draft, target)
    finally:
        with suppress(OSError):
            shutil.rmtree(draft) if draft.is_dir() else draft.unlink()


def _move(source: Path, target: Path) -> None:
    """Windows refuses while either is open, as in another run or a virus scanner. That is soon over."""
    for pause in PAUSES_FOR_READERS if sys.platform == "win32" else ():
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)
