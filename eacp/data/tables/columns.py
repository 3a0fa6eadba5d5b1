"""Which columns of a table hold its ids, labels and groups: by the user's word, or by their usual names."""

import difflib
import re
from collections.abc import Sequence
from typing import Any, Literal

from pydantic import Field, SerializerFunctionWrapHandler, model_serializer

from eacp.conformal.classes import headings
from eacp.conformal.classes.headings import WORDNET_ID, key
from eacp.conformal.classes.names import plain_value, spell_group, whole_number
from eacp.data.schemas import Schema
from eacp.data.tables import Column, Table, is_fraction
from eacp.data.tables.names import has_image_suffix
from eacp.data.textfiles import as_seen
from eacp.errors import InputError, list_some, setting, suggest, warn

NO_COLUMN = "none"
NO_LABELS = frozenset(headings.ROW_NAMES + headings.DETAILS + headings.FEATURES) - {"name"} | headings.ANY_OUTPUTS


class TableSettings(Schema):
    """Manifests, tables of texts and saved outputs."""

    file_column: str | None = Field(
        None, description="The column of ids or image files, if its name is not a usual one."
    )
    text_column: str | None = Field(None, description="The column of texts, if it is not called text.")
    label_column: str | None = Field(None, description="The column of labels, if its name is not a usual one.")
    group_column: str | None = Field(None, description="The column of each row's group, such as its hospital.")
    outputs: Literal["auto", "logits", "probabilities"] = Field("auto", description="What saved outputs hold.")

    @model_serializer(mode="wrap")
    def _dump(self, dump: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Stored keys are made of these settings, and stay the same for those who name no groups."""
        return {name: value for name, value in dump(self).items() if value or name != "group_column"}


def find_named(columns: Sequence[Column], name: str | None) -> list[Column]:
    exact = [column for column in columns if name and column.name == name]
    return exact or [column for column in columns if name and key(column.name) == key(name) != ""]


def only_named(table: Table, name: str | None, option: str, default: str | None = None) -> Column | None:
    """The column that a setting names. One setting serves all of a run's tables, so some may have the default name."""
    found = find_named(table.columns, name)
    if name and not found and (stand_in := find_named(table.columns, default)):
        others = [key(column.name) for column in table.columns if column not in stand_in]
        if not difflib.get_close_matches(key(name), others, cutoff=0.8):
            found = stand_in
            warn(f"{table.path} has no column '{name}', which {setting(option)} names, so '{default}' is read.")
    if len(found) > 1:
        raise InputError(f"{table.path} has {len(found)} columns called '{name}'. Rename all but one.")
    if name and not found and name != NO_COLUMN:
        hint = suggest(name, [column.name for column in table.columns], f"Its columns are {listed(table.columns)}.")
        raise InputError(f"{table.path} has no column '{name}', which {setting(option)} names. {hint}")
    return found[0] if found else None


def listed(columns: Sequence[Column]) -> str:
    return list_some([f"'{column.name[:40]}'" if column.name else "an unnamed one" for column in columns]) or "none"


def has_images(column: Column) -> bool:
    return any(has_image_suffix(cell) for cell in column.head)


def choose_ids(table: Table, columns: list[Column], wanted: str | None, *, by_files: bool) -> Column | None:
    """None if the rows go by their positions."""
    if wanted:
        return only_named(table, wanted, "file_column")
    columns = [column for column in columns if any(column.head) or key(column.name) == "id"]
    if (ids := find_named(columns, "id")) and any(ids[0].cells):
        return ids[0]
    first = [column for column in columns[:1] if column is table.columns[0] and table.has_header]
    indices = [column for column in columns if column.is_index] or [
        column
        for column in first
        if headings.is_index_name(column.name) or re.search(r"[_ ](?i:id)$|[a-z]I[Dd]$", column.name)
    ]
    indices = [column for column in indices if not _counts_rows(column, 0) and key(column.name) not in headings.LABELS]
    images = [column for column in columns if by_files and has_images(column)]
    usual = [
        found for name in (headings.ROW_NAMES if by_files else headings.IDS) for found in find_named(columns, name)
    ]
    # Numbers without a name are often only what is left of the positions after rows were dropped.
    telling = [column for column in indices if not (headings.is_index_name(column.name) and column.head[0].isdecimal())]
    for column in telling + images + usual + indices:
        if (column not in telling and (column in images or key(column.name) in headings.IDS)) or _is_unique(column):
            return column
    return None


def read_groups(table: Table, settings: TableSettings) -> dict[str, Any]:
    """A listing's fields. A missing column is no error yet, as calibration data can often do without."""
    if not (name := settings.group_column):
        return {}
    if not (found := find_named(table.columns, name)):
        return {
            "why_no_groups": f"{table.path} has no column '{name}' of groups; it has {listed(table.columns)}. "
            f"Add it, or name another with {setting('group_column')}."
        }
    if found == find_named(table.columns, settings.label_column or "label"):
        raise InputError(
            f"In {table.path}, '{found[0].name}' holds the labels, so it cannot be the {setting('group_column')}. "
            f"Labels alone show each class's coverage, and {setting('by_class')} gives each class a threshold."
        )
    cells = (only_named(table, name, "group_column") or found[0]).cells
    spelled = {cell: spell_group(as_seen(cell)) for cell in set(cells)}
    return {"groups": [spelled[cell] for cell in cells]}


def read_labels(table: Table, columns: list[Column], settings: TableSettings) -> dict[str, Any]:
    """A listing's fields, from among the columns that hold neither ids, inputs nor outputs."""
    grouped = find_named(columns, settings.group_column)
    column = _choose_labels(table, [column for column in columns if column not in grouped], settings.label_column)
    labels = _labels_in(column) if column else []
    return {"labels": labels if any(labels) else None, "label_names": column and column.label_names}


def usual_labels(columns: list[Column]) -> list[Column]:
    keys = [key(column.name) for column in columns]
    loose = set(headings.LOOSE_LABELS) - ({"y"} if "x" in keys else set())
    usual = [column for column, name in zip(columns, keys, strict=True) if name in headings.LABELS]
    return usual or [column for column, name in zip(columns, keys, strict=True) if name in loose]


def _choose_labels(table: Table, columns: list[Column], wanted: str | None) -> Column | None:
    if find_named(table.columns, wanted):
        return only_named(table, wanted, "label_column")
    usual = [column for column in usual_labels(columns) if any(column.cells)]
    if usual and wanted in (None, "", NO_COLUMN):
        return _one_of(table, usual)
    if wanted == NO_COLUMN:
        return None
    others = usual + [column for column in columns if column not in usual and _may_be_labels(column)]
    if not others:  # so the same settings serve labelled and new data
        return None
    if wanted:
        return only_named(table, wanted, "label_column", "label")
    choose, none = setting("label_column"), setting("label_column", NO_COLUMN)
    if not table.is_named:
        others = (
            others[1:] if others[0] is table.columns[0] and others[1:] and _counts_rows(others[0], 0, 1) else others
        )
        if len(others) == 1 and not (others[0] is table.columns[0] and _counts_rows(others[0], 0, 1)):
            return others[0]
        raise InputError(
            f"{table.path} has no header, so it is unclear whether column {' or '.join(c.name for c in others[:5])} "
            f"holds the labels. Add a header, or give {choose} the column's number (or {NO_COLUMN})."
        )
    raise InputError(
        f"{table.path} has no column 'label', but has {listed(others)}. "
        f"Name the labels with {choose}, or pass {none} if there are none."
    )


def _labels_in(column: Column) -> list[str]:
    def label(cell: str) -> str:
        # Kaggle's ImageNet solution gives a WordNet id and four corners for each object.
        is_kaggles = key(column.name) == "predictionstring"
        return " ".join(dict.fromkeys(cell.split()[::5])) if is_kaggles else plain_value(as_seen(cell))

    spelled = {cell: label(cell) for cell in set(column.cells)}
    return [spelled[cell] for cell in column.cells]


def _one_of(table: Table, candidates: list[Column]) -> Column:
    """Of several spellings of the same labels, the one that depends least on how the user numbered the classes."""

    def spelling(column: Column) -> int:
        labels = set(_labels_in(column)) - {""}
        return (
            0 if all(map(WORDNET_ID.fullmatch, labels)) else 1 + any(whole_number(each) is not None for each in labels)
        )

    best, *others = sorted(candidates, key=spelling) if candidates[1:] else candidates
    for other in others:
        pairs = set(zip(_labels_in(best), _labels_in(other), strict=True))
        agree = len(pairs) == len({ours for ours, _ in pairs}) == len({theirs for _, theirs in pairs})
        if spelling(other) == spelling(best):
            agree = all(a == b or whole_number(a) == whole_number(b) is not None for a, b in pairs)
        if not agree:
            remedy = "Rename one." if other.name == best.name else f"Choose one with {setting('label_column')}."
            raise InputError(f"{table.path} has several columns of labels that differ: {listed(candidates)}. {remedy}")
    return best


def _may_be_labels(column: Column) -> bool:
    if key(column.name) in NO_LABELS or headings.is_summary(column.name) or column.is_index:
        return False
    is_other = any(is_fraction(cell) or has_image_suffix(cell) or cell.startswith(("[", "{")) for cell in column.head)
    return not (is_other or headings.is_index_name(column.name)) and any(column.cells)


def _counts_rows(column: Column, *starts: int) -> bool:
    return any(all(cell == str(row) for row, cell in enumerate(column.cells, start)) for start in starts)


def _is_unique(column: Column) -> bool:
    return len(set(column.cells)) == len(column.cells)
