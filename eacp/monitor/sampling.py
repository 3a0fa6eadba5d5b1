"""Keep a random few of each step's images in a sheet to label, which a person edits meanwhile."""

import codecs
import shutil
from collections.abc import Collection
from itertools import product
from pathlib import Path

from eacp.data.tables.writing import csv_line, inert_path
from eacp.errors import EacpError, warn
from eacp.labelling.sheet import SheetLine, id_key, read_sheet, write_sheet
from eacp.monitor.ledger import Ledger

NOTE = "sample"
MOST_COLUMNS_BEFORE_ID = 8
WIDE_ENCODINGS = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}


def drawn_rows(ledger: Ledger) -> dict[str, str]:
    """The key of each image that was drawn, by the name that it had, oldest first."""
    return dict(ledger.note(NOTE).get("drawn", {}))


def top_up(sheet: Path, ledger: Ledger, fresh: list[int], count: int, labelled: Collection[str]) -> int:
    """Draw from the fresh steps, and return how many rows the sheet gained. A sheet in trouble is only a warning.

    Args:
        labelled: The keys of the images that have had a label, which are not asked for again.
    """
    note = ledger.note(NOTE)
    drawn, steps, added = note.get("drawn", {}), note.get("steps", []), note.get("added", 0)
    for number in sorted(set(fresh) - set(steps)):
        # A key is a hash, so the lowest are a random sample. A name stands for one image only.
        unasked = sorted((key, name) for name, key in ledger.keys(number) if name not in drawn)
        drawn |= {name: key for key, name in unasked[:count]}
        steps.append(number)
    ledger.keep_note(NOTE, {"drawn": drawn, "steps": steps, "added": added})
    try:
        before = _content(sheet)
        entries = read_entries(sheet)
        there = {id_key(entry.id) for entry in entries}
        is_done = [id_key(name) in there or key in labelled for name, key in drawn.items()]
        # A spreadsheet that was open saves the sheet without its last rows. Earlier ones were deleted on purpose.
        start = max((place + 1 for place in range(min(added, len(drawn))) if is_done[place]), default=0)
        if names := [name for name, done in zip([*drawn][start:], is_done[start:], strict=True) if not done]:
            _add(sheet, before, entries, names)
    except (EacpError, OSError) as error:
        reason = f"{error.strerror}." if isinstance(error, OSError) else error
        warn(f"No rows were added to {sheet}, so the next run adds them. {reason}")
        return 0
    ledger.keep_note(NOTE, {"drawn": drawn, "steps": steps, "added": len(drawn)})
    return len(names)


def read_entries(sheet: Path) -> list[SheetLine]:
    return read_sheet(sheet) if sheet.exists() and not (sheet.is_file() and sheet.stat().st_size == 0) else []


def _content(sheet: Path) -> bytes:
    return sheet.read_bytes() if sheet.is_file() else b""


def _add(sheet: Path, before: bytes, entries: list[SheetLine], names: list[str]) -> None:
    place = sheet.resolve()
    draft = place.with_name(f".{place.stem}.draft.csv")
    whole = [*entries, *map(SheetLine, names)]
    try:
        draft.unlink(missing_ok=True)
        if not (before and _append(draft, before, names, whole)):
            write_sheet(draft, whole)
            if before:  # with its titles, and whatever else is no row
                place.with_name(f"{place.name}.bak").write_bytes(before)
        if _content(sheet) != before:
            raise EacpError("It was being saved.")
        if before:
            shutil.copymode(place, draft)
        draft.replace(place)
    finally:
        draft.unlink(missing_ok=True)


def _append(draft: Path, before: bytes, names: list[str], whole: list[SheetLine]) -> bool:
    """Leave every byte as the person's program saved it, if the new rows then read back as they should."""
    encoding = WIDE_ENCODINGS.get(before[:2], "utf-8")
    text = before.decode(encoding, errors="replace")
    end = "\r\n" if "\r\n" in text else "\n"
    for column, separator in product(range(MOST_COLUMNS_BEFORE_ID), sorted(",;\t", key=text.count, reverse=True)):
        rows = "".join(separator * column + csv_line([inert_path(name)], separator + end) for name in names)
        draft.write_bytes(before + (end * (not text.endswith("\n")) + rows).encode(encoding))
        try:
            if _typed(read_sheet(draft)) == _typed(whole):
                return True
        except EacpError:
            continue
    return False


def _typed(entries: list[SheetLine]) -> list[tuple[str, str]]:
    return [(id_key(entry.id), entry.label) for entry in entries]
