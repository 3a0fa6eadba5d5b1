"""Which column of a table holds the labels, and which names the rows: by the user's word, by name, or by position."""

import difflib
import re
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from eacp.conformal.classes.names import whole_number
from eacp.data.schemas import Schema
from eacp.data.tables import Column, names
from eacp.data.tables.names import key
from eacp.data.textfiles import as_seen
from eacp.errors import InputError, list_some

NO_COLUMN = "none"
WORDNET_ID = re.compile(r"n\d{8}")


class TableSettings(Schema):
    """Manifests, tables of texts and saved outputs."""

    file_column: str | None = Field(None, description="The column of image files, if its name is not a usual one.")
    text_column: str | None = Field(None, description="The column of texts, if it is not called text.")
    label_column: str | None = Field(None, description="The column of labels, if its name is not a usual one.")
    group_column: str | None = Field(None, description="The column of each row's group, such as its hospital.")
    outputs: Literal["auto", "logits", "probabilities"] = Field("auto", description="What saved outputs hold.")

    @model_serializer(mode="wrap")
    def _dump(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Stored keys are made of these settings, and stay the same for those who name no groups."""
        return {name: value for name, value in dump(self).items() if value or name != "group_column"}


def find_named(columns: list[Column], name: str | None) -> list[Column]:
    """The columns that a flag refers to."""
    if not name:
        return []
    exact = [column for column in columns if column.name == name]
    return exact or [column for column in columns if key(column.name) == key(name) != ""]


def naming_rows(columns: list[Column]) -> list[Column]:
    """Those with a usual name for files or ids, the likeliest first."""
    return [column for name in names.ROW_NAMES for column in columns if key(column.name) == name]


def refuse_near_miss(path: Path, columns: list[Column], name: str | None, flag: str) -> None:
    """Falling back on the usual names would hide a typing mistake."""
    by_key = {key(column.name): column.name for column in columns}
    if name and (close := difflib.get_close_matches(key(name), by_key, n=1, cutoff=0.8)):
        raise InputError(f"{path} has no column '{name}'. Did you mean {flag} '{by_key[close[0]]}'?")


def choose_labels(path: Path, columns: list[Column], wanted: str | None, *, headed: bool) -> list[str] | None:
    """The labels, from among the columns that hold neither files nor outputs."""
    columns = [_without_boxes(column) for column in columns]
    candidates = find_named(columns, wanted)
    columns = [column for column in columns if any(column.cells)]
    if not candidates:
        candidates = _usual(columns)
        if wanted != NO_COLUMN:
            refuse_near_miss(path, [column for column in columns if column not in candidates], wanted, "--label-column")
    if candidates:
        labels = _one_of(path, candidates).cells
        return [*map(as_seen, labels)] if any(labels) else None
    if wanted == NO_COLUMN:
        return None
    if not headed:
        return _by_position(path, [column for column in columns if not names.is_index_name(column.name)])
    if unusual := [column for column in columns if not _is_no_label(column)]:
        raise InputError(
            f"{path} has no column '{wanted or 'label'}', but has {_listed(unusual)}. "
            f"Name the labels with --label-column, or pass --label-column {NO_COLUMN} if there are none."
        )
    return None


def _usual(columns: list[Column]) -> list[Column]:
    keys = [key(column.name) for column in columns]
    loose = set(names.LOOSE_LABELS) - ({"y"} if "x" in keys else set())
    usual = [column for column, name in zip(columns, keys, strict=True) if name in names.LABELS]
    return usual or [column for column, name in zip(columns, keys, strict=True) if name in loose]


def _one_of(path: Path, candidates: list[Column]) -> Column:
    """Of several spellings of the same labels, the one that depends least on how the user numbered the classes."""
    best = min(candidates, key=_spelling)
    for other in candidates:
        pairs = set(zip(_values(best), _values(other), strict=True))
        one_to_one = len(pairs) == len({ours for ours, _ in pairs}) == len({theirs for _, theirs in pairs})
        if not (one_to_one if _spelling(other) != _spelling(best) else all(ours == theirs for ours, theirs in pairs)):
            remedy = "Rename one." if other.name == best.name else "Choose one with --label-column."
            raise InputError(f"{path} has several columns of labels that differ: {_listed(candidates)}. {remedy}")
    return best


def _spelling(column: Column) -> int:
    """0 for WordNet ids, 1 for names, 2 for numbers."""
    labels = set(column.cells) - {""}
    if all(map(WORDNET_ID.fullmatch, labels)):
        return 0
    return 2 if any(whole_number(label) is not None for label in labels) else 1


def _values(column: Column) -> list[int | str]:
    return [cell if (number := whole_number(cell)) is None else number for cell in column.cells]


def _by_position(path: Path, columns: list[Column]) -> list[str] | None:
    starts_with_index = bool(columns) and columns[0].position == 0 and _counts_rows(columns[0])
    rest = columns[1:] if starts_with_index else columns
    if len(rest) == 1:
        return [*map(as_seen, rest[0].cells)]
    if not columns:
        return None
    raise InputError(
        f"{path} has no header, so it is unclear whether column {' or '.join(column.name for column in columns[:5])} "
        f"holds the labels. Add a header, or give --label-column the column's number (or {NO_COLUMN})."
    )


def _counts_rows(column: Column) -> bool:
    count = len(column.cells)
    return count > 1 and _values(column) in (list(range(count)), list(range(1, count + 1)))


def _is_no_label(column: Column) -> bool:
    name = key(column.name)
    if names.is_index_name(column.name):
        return (column.position == 0 and _is_unique(column)) or _counts_rows(column) or name.startswith("indexlevel")
    if name in names.IDS:
        return _is_unique(column) and (name != "name" or all(map(names.has_image_suffix, column.cells)))
    return name in names.FILES + names.DETAILS + names.PREDICTIONS or all(map(names.has_image_suffix, column.cells))


def _is_unique(column: Column) -> bool:
    return len(set(column.cells)) == len(column.cells)


def _without_boxes(column: Column) -> Column:
    """Kaggle's ImageNet solution gives a WordNet id and four corners for each object."""
    if key(column.name) != "predictionstring":
        return column
    return column._replace(cells=[" ".join(dict.fromkeys(cell.split()[::5])) for cell in column.cells])


def _listed(columns: list[Column]) -> str:
    return list_some([f"'{column.name}'" if column.name else "an unnamed one" for column in columns])
