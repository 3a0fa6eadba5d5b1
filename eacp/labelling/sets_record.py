"""What an audit must know of sets, and their columns do not say. Parquet holds it; text has it in a file beside."""

import hashlib
import json
import os
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import BaseModel, Field, ValidationError, model_validator

from eacp.conformal.classes.names import Classes
from eacp.data.limits import MOST_CLASSES
from eacp.errors import InputError

# Since 2, it has the batch and the accuracy.
FORMAT_VERSION = 2
PARQUET_KEY, SUFFIX = b"eacp", ".eacp.json"
MOST_BYTES = 2**25


class TextTable(BaseModel):
    ways: list[str] = Field(min_length=1)
    digest: str
    """Of the texts, in the order of the sets."""
    text_column: str | None = None
    id_column: str | None = None


class SetsRecord(BaseModel):
    format_version: Literal[1, 2] = 2
    digest: str
    """Of the sets, so that it is never taken for the record of others."""
    batch: str | None = Field(None, pattern="^[0-9a-f]{16}$")
    """Identifies the rows by their content, and binds a sheet to them."""
    method: str
    alpha: float = Field(gt=0, lt=1)
    accuracy: float = Field(1, ge=0, le=1)
    """The model's at calibration."""
    n_classes: int = Field(ge=1, le=MOST_CLASSES)
    class_names: list[str] | None = None
    wordnet_ids: list[str] | None = None
    none_labels: list[str] = []
    image_folders: list[str] = []
    """Where the ids lead from: as an absolute path, and from the file's own folder, in case both have moved."""
    text_table: TextTable | None = None
    known_rows: list[Annotated[int, Field(ge=0, lt=2**31)]] = []
    """Those whose labels made the sets."""
    saw_all_labels: bool = False

    @model_validator(mode="after")
    def _count_names(self) -> Self:
        if any(names and len(names) != self.n_classes for names in (self.class_names, self.wordnet_ids)):
            raise ValueError("another number of names than of classes")
        return self

    @property
    def classes(self) -> Classes:
        return Classes(self.n_classes, self.class_names, self.wordnet_ids, self.none_labels)

    def encode(self) -> bytes:
        return json.dumps(self.model_dump()).encode() + b"\n"

    @staticmethod
    def decode(content: bytes | str, subject: Path) -> "SetsRecord":
        try:
            return SetsRecord.model_validate(values := json.loads(content))
        except ValidationError:
            version = values.get("format_version") if isinstance(values, dict) else None
            if isinstance(version, int) and version > FORMAT_VERSION:
                raise InputError(f"{subject} was written by a newer eacp, in format {version}. Upgrade eacp.") from None
        except (ValueError, RecursionError):
            pass
        raise InputError(
            f"The record in {subject} is damaged. Delete that file, and write the sets again with 'eacp predict'."
        )


def record_beside(sets: Path) -> Path:
    return sets.with_name(sets.name + SUFFIX)


def ways_to(images: str, sets: Path) -> list[str]:
    folder = Path(images).resolve()
    try:
        return [str(folder), os.path.relpath(folder, sets.resolve().parent)]
    except ValueError:  # on another drive
        return [str(folder)]


def digest_sets(sizes: ArrayLike, indices: ArrayLike) -> str:
    """The same in every format, and after a spreadsheet has saved the file."""
    digest = hashlib.sha256(np.ascontiguousarray(sizes, "<i4").data)
    digest.update(np.ascontiguousarray(indices, "<i4").data)
    return digest.hexdigest()[:32]
