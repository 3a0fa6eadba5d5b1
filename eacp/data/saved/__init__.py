"""A model's outputs that were saved by any framework."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from eacp.data.reading import TableSettings
from eacp.data.saved.arrays import ARRAY_SUFFIXES, read_arrays
from eacp.data.saved.kinds import interpret
from eacp.data.saved.tabular import read_output_table, table_holds_outputs


@dataclass(frozen=True)
class SavedOutputs:
    values: NDArray[Any]
    """A row for each example and a column for each class, in the file's own float type where it has one."""
    are_probabilities: bool
    reason: str
    """Why they were taken for probabilities, or for logits."""
    labels: list[str] | None
    """As the user wrote them."""
    row_numbers: list[int]
    """Where each example stands in a table; empty for arrays."""
    class_names: list[str] | None
    """Those of the columns, which may be no more than a numbering."""
    row_names: list[str] | None
    """From a column of files or ids."""
    name: str
    """That of the array or column, or what the columns' names share."""


def holds_outputs(path: Path) -> bool:
    """Whether the file holds saved outputs rather than a manifest, judged by its first rows."""
    return path.suffix.lower() in ARRAY_SUFFIXES or table_holds_outputs(path)


def read_saved_outputs(path: Path, settings: TableSettings) -> SavedOutputs:
    read = read_arrays if path.suffix.lower() in ARRAY_SUFFIXES else read_output_table
    matrix = read(path, settings)
    values, are_probabilities, reason = interpret(path, matrix, settings.outputs)
    return SavedOutputs(
        values,
        are_probabilities,
        reason,
        matrix.labels,
        matrix.row_numbers,
        matrix.class_names,
        matrix.row_names,
        matrix.name,
    )
