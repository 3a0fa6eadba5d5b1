"""A model's outputs that were saved by any framework."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from eacp.data.reading import TableSettings


@dataclass(frozen=True)
class SavedOutputs:
    values: NDArray[Any]
    are_probabilities: bool
    reason: str
    labels: list[str] | None
    row_numbers: list[int]
    class_names: list[str] | None


def holds_outputs(path: Path) -> bool:
    return path.suffix.lower() in (".npz", ".npy", ".pt")


def read_saved_outputs(path: Path, settings: TableSettings) -> SavedOutputs:
    raise NotImplementedError
