"""A table with a column of texts, and perhaps labels and ids. Any cell is a text: an empty one, or NA, too."""

from dataclasses import replace
from pathlib import Path

from eacp.conformal.classes.names import group
from eacp.data.held import once
from eacp.data.listing import describe_faults
from eacp.data.manifests import lists_images
from eacp.data.tables import Table, as_text
from eacp.data.tables.columns import (
    NO_COLUMN,
    TableSettings,
    choose_ids,
    find_named,
    listed,
    only_named,
    read_groups,
    read_labels,
)
from eacp.data.tables.formats import open_table
from eacp.data.tables.names import TEXT
from eacp.data.textset import TextSet
from eacp.errors import InputError, list_some, setting, warn


def holds_texts(path: Path, wanted: str | None) -> bool:
    """Beside a column of images, one called text is a caption, unless the user has named it."""

    def decide() -> bool:
        table = open_table(path)
        if find_named(table.columns, wanted):
            return True
        texts = find_named(table.columns, TEXT)
        return bool(texts) and not lists_images(replace(table, columns=[c for c in table.columns if c not in texts]))

    return once(path, ("holds texts", wanted), decide)


def how_to_name_texts(table: Table) -> str:
    columns = listed(table.columns)
    return f"its columns are {columns}. Head the texts '{TEXT}', or name their column with {setting('text_column')}."


def read_texts(name: str, path: Path, settings: TableSettings, *, unlabelled: bool = False) -> TextSet:
    """Without a column of ids, a row's id is its position, from 0. Faults of single rows are kept in the result."""
    table = open_table(path)
    texts, nested = list_texts(name, table, settings, unlabelled=unlabelled)
    if not table.numbers:
        raise InputError(f"{path} has only a header, and no rows. Add a row for each text.")
    if nested:
        places = list_some([f"row {number}" for number in nested], 3)
        raise InputError(f"{path} has a list or a record for a text in {places}. Make each one string.")
    if 2 * (empty := texts.texts.count("")) > len(texts) > 1:
        column = settings.text_column or TEXT
        warn(f"{name}: {empty:,} of {len(texts):,} texts are empty or missing. Check its column '{column}'.")
    ids = texts.ids if any(texts.ids) else [*map(str, range(len(texts)))]
    numbers = group([*zip(ids, table.numbers, strict=True)])
    faults = {
        "no id in": [f"row {number}" for number in numbers.pop("", [])],
        f"one id for several texts ({setting('file_column', NO_COLUMN)} numbers them instead):": [
            f"'{name[:80]}' (rows {list_some([*map(str, each)], 3)})" for name, each in numbers.items() if len(each) > 1
        ],
        "more cells than the header (is a text unquoted?) in": [f"row {number}" for number in table.overlong],
    }
    return replace(texts, ids=ids, faults=describe_faults(faults))


def list_texts(name: str, table: Table, settings: TableSettings, *, unlabelled: bool) -> tuple[TextSet, list[int]]:
    """All rows, with blank ids if the table has none, and the lines that have a list or a record for a text."""
    if not (settings.text_column or find_named(table.columns, TEXT)):
        raise InputError(f"{table.path} has no column '{TEXT}'; {how_to_name_texts(table)}")
    column = only_named(table, settings.text_column or TEXT, "text_column", TEXT) or table.columns[0]
    values = [*column.values()]
    nested = [number for number, value in zip(table.numbers, values, strict=True) if isinstance(value, list | dict)]
    others = [each for each in table.columns if each is not column]
    ids = choose_ids(table, others, settings.file_column, by_files=False)
    fields = read_groups(table, settings)
    if not unlabelled:
        fields |= read_labels(table, [each for each in others if each is not ids], settings)
    texts = [value if isinstance(value, str) else as_text(value) for value in values]
    found = TextSet.of(name, str(table.path.absolute()), ids.cells if ids else [""] * len(texts), texts)
    return replace(found, row_numbers=table.numbers, **fields), nested
