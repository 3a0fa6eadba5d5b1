"""Saved outputs as a file holds them, before it is known whether they are logits."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from eacp.data.limits import MOST_CLASSES, MOST_OUTPUT_VALUES, check_limit
from eacp.data.tables import names
from eacp.data.tables.labelling import find_named
from eacp.data.tables.rows import Column, check_rows
from eacp.errors import InputError, list_some

# In order of preference.
FEATURE_NAMES = ("features", "feature", "feats", "feat", "embeddings", "embedding", "embeds", "embs", "emb")


@dataclass(frozen=True)
class Matrix:
    values: NDArray[Any]
    name: str
    """That of the array or column, or what the columns' names share."""
    labels: list[str] | None
    row_numbers: list[int] = field(default_factory=list)
    class_names: list[str] | None = None
    row_names: list[str] | None = None


def find_row_names(columns: list[Column], wanted: str | None) -> list[str] | None:
    """The column that says which image a row is of."""
    usual = [column for name in names.FILES + names.IDS for column in columns if names.key(column.name) == name]
    with_suffixes = [column for column in columns if any(map(names.has_image_suffix, column.cells[:9]))]
    return next((column.cells for column in find_named(columns, wanted) + with_suffixes + usual), None)


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] < 1 or shape[1] < 2:
        raise InputError(
            f"The outputs in {path} have shape {shape}. Save a row for each example and a column for each class "
            "(for a binary model's single logit z, the two columns 0 and z)."
        )
    check_rows(shape[0], path)
    check_limit(shape[1], MOST_CLASSES, "classes", path, "Check that the rows are examples and the columns classes.")
    check_limit(shape[0] * shape[1], MOST_OUTPUT_VALUES, "outputs", path, "Split it, or keep a sample.")


def preferred_names(found: Collection[str], kind: str) -> list[str]:
    """Those that best say 'outputs'. Logits go first, as small probabilities lose their digits."""
    logits, probabilities = names.LOGITS, names.PROBABILITIES
    for usual in (*((probabilities, logits) if kind == "probabilities" else (logits, probabilities)), names.OUTPUTS):
        if fitting := [name for name in found if names.key(name) in usual]:
            return [min(fitting, key=lambda name: usual.index(names.key(name)))]
    return []


def only_one(path: Path, found: list[str]) -> str:
    if len(found) > 1:
        listed = list_some([f"'{name}'" for name in found])
        raise InputError(f"{path} has several sets of numbers: {listed}. Name the outputs 'logits' or 'probabilities'.")
    return found[0]
