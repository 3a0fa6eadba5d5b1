"""The texts of a sheet's rows, without which a person cannot label them. A file of sets holds only the way to them."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from eacp.data.saved import SavedSet
from eacp.data.saved.arrays import ARRAY_SUFFIXES
from eacp.data.tables.columns import TableSettings
from eacp.data.tables.names import TEXT
from eacp.data.text_tables import holds_texts, read_texts
from eacp.data.textset import TextSet
from eacp.errors import InputError, printable, warn
from eacp.inference.cached.references import DataRef
from eacp.labelling.sets_record import TextTable, ways_to
from eacp.labelling.sheet import SheetLine, id_key
from eacp.store.index import key_of

# Excel's cells hold 32,767 characters, and count some as two.
LONGEST_CELL = 10_000


def describe_table(data: DataRef, settings: TableSettings, sets: Path) -> TextTable | None:
    if not (data.is_text or data.is_saved):
        return None
    listing = data.listing()
    texts = _texts_beside(listing, settings) if isinstance(listing, SavedSet) else listing
    if not isinstance(texts, TextSet):
        return None
    columns = {"text_column": settings.text_column, "id_column": settings.file_column}
    return TextTable(ways=ways_to(texts.root, sets), digest=key_of(texts.digests), **columns)


def _texts_beside(saved: SavedSet, settings: TableSettings) -> TextSet | None:
    """From a column beside the outputs, if both readings of the table agree on its rows."""
    path = Path(saved.root)
    with suppress(InputError):
        if path.suffix.lower() not in ARRAY_SUFFIXES and holds_texts(path, settings.text_column):
            texts = read_texts(saved.name, path, settings, unlabelled=True)
            if not texts.faults and texts.ids == saved.row_names():
                return texts
    return None


def find_texts(table: TextTable, sets: Path, ids: Sequence[str]) -> list[str] | None:
    """For each id, if the table still has the very texts that the sets are for. It may have grown since."""
    settings = TableSettings(text_column=table.text_column, file_column=table.id_column)
    for way in reversed(table.ways):
        try:
            texts = read_texts(way, sets.resolve().parent / way, settings, unlabelled=True)
        except InputError:
            continue
        row_of = {spelling: row for spell in (id_key, str) for row, spelling in enumerate(map(spell, texts.ids))}
        rows = [row for name in ids if (row := row_of.get(name, row_of.get(id_key(name)))) is not None]
        if key_of((found := texts.take(rows)).digests) == table.digest:
            return found.texts
    warn(
        f"The sheet shows no texts, as {table.ways[0]} has moved or changed since the sets were made. "
        "Put it back, or run 'eacp predict' again."
    )
    return None


def with_text(entry: SheetLine, text: str) -> SheetLine:
    """On one line, so that the sheet has a line for each row."""
    if any(name == TEXT and cell for name, cell in entry.notes):
        return entry
    line = " ".join(text.split())
    cell = printable(line[:LONGEST_CELL])[:LONGEST_CELL] + "…" * (len(line) > LONGEST_CELL)
    return entry._replace(notes=((TEXT, cell), *(note for note in entry.notes if note[0] != TEXT)))
