"""A model's outputs, saved by any framework, as data: the rows are there, and no network is needed."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.classes.columns import doubt_logit_columns, labelled_columns
from eacp.conformal.classes.names import Classes, names_by_labels, numbering, whole_number
from eacp.data.held import once
from eacp.data.imagenet_classes import imagenet_classes
from eacp.data.listing import Listing
from eacp.data.saved.arrays import ARRAY_SUFFIXES, read_arrays
from eacp.data.saved.features import read_features
from eacp.data.saved.matrix import Matrix, interpret
from eacp.data.saved.tabular import read_output_table, table_holds_outputs
from eacp.data.tables.columns import TableSettings
from eacp.data.tables.formats import open_table
from eacp.errors import EacpError, InputError, warn
from eacp.store.index import file_digests, stamp_of

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class SavedSet(Listing):
    """Its ids are positions in the file."""

    file_digest: str
    rows_in_file: int
    settings: dict[str, Any]
    are_probabilities: bool
    class_names: list[str] | None
    """Those of the columns, which may be no more than a numbering."""
    names_in_file: list[str] | None = None
    """Of all the file's rows."""
    has_bare_columns: bool = False
    """Whether nothing in the columns' names says that they are outputs."""

    def row_names(self) -> list[str]:
        return [self.names_in_file[int(position)] for position in self.ids] if self.names_in_file else self.ids

    def classes(self, none_labels: Sequence[str] = ()) -> Classes:
        """What the file alone shows of its model's classes."""
        count, names = self.n_classes or 0, self.class_names
        names = names and names_by_labels(names, self.distinct_labels(none_labels), self.name)
        if names and numbering(names) == list(range(count)) and not self._is_labelled_in_words(names):
            names = None
        classes = imagenet_classes() if count == imagenet_classes().count and not names else Classes(count, names)
        return classes.with_none_labels(none_labels)

    def _is_labelled_in_words(self, names: list[str]) -> bool:
        """As when the labels are LABEL_0 and LABEL_1, like the columns."""
        return whole_number(names[0]) is None and bool(labelled_columns(names, set(self.labels or ())))

    def doubt_columns(self) -> None:
        if self.has_bare_columns and self.class_names and self.labels and not self.are_probabilities:
            remedy = (
                f"Remove any column that is no class, or name the classes' columns like logit_{self.class_names[0]}."
            )
            doubt_logit_columns(self.values, self.class_names, set(self.labels), self.name, remedy)

    def with_digests(self) -> Self:
        return replace(self, digests=[f"{self.file_digest[:16]}:{position}" for position in self.ids])

    def arrival(self, seed: int | None) -> list[int]:
        return list(range(len(self))) if seed is None else np.random.default_rng(seed).permutation(len(self)).tolist()

    def values(self) -> NDArray[Any]:
        matrix = read_saved_outputs(Path(self.root), TableSettings(**self.settings), unlabelled=True)
        return self._own_rows(matrix.values)

    def features(self) -> NDArray[Any] | None:
        """The penultimate layer's outputs for the rows of ``values``, if the file has them."""
        features = read_features(Path(self.root), self.rows_in_file)
        return None if features is None else self._own_rows(features)

    def _own_rows(self, just_read: NDArray[Any]) -> NDArray[Any]:
        path = Path(self.root)
        if file_digests([path], path) != [self.file_digest]:
            raise EacpError(f"{path} changed during this run. Run again.")
        rows = [int(position) for position in self.ids]
        return just_read if rows == list(range(len(just_read))) else just_read[rows]


def holds_outputs(path: Path, group_column: str | None = None) -> bool:
    """Whether the file holds saved outputs rather than a manifest."""
    if path.suffix.lower() in ARRAY_SUFFIXES:
        return True
    return once(path, ("holds outputs", group_column), lambda: table_holds_outputs(open_table(path), group_column))


def read_saved_outputs(path: Path, settings: TableSettings, *, unlabelled: bool = False) -> Matrix:
    """For rows whose labels are of no interest, a fault in those is none."""

    def read() -> Matrix:
        is_table = path.suffix.lower() not in ARRAY_SUFFIXES
        matrix = read_output_table(open_table(path), settings) if is_table else read_arrays(path, settings)
        values, are_probabilities, reason = interpret(path, matrix, settings.outputs)
        values.flags.writeable = False
        return replace(matrix, values=values, are_probabilities=are_probabilities, reason=reason)

    what = ("outputs", settings.model_dump_json(exclude={"text_column"}))
    matrix = once(path, what, read, lambda matrix: matrix.values.nbytes)
    if matrix.label_fault and not unlabelled:
        raise InputError(matrix.label_fault)
    return matrix


def list_saved(name: str, path: Path, settings: TableSettings, *, unlabelled: bool = False) -> SavedSet:
    # The digest comes second, so that a file past a limit is refused before all of it is read.
    stamp, saved = stamp_of(path), read_saved_outputs(path, settings, unlabelled=unlabelled)
    (digest,) = file_digests([path], path)
    if stamp_of(path) != stamp:
        raise EacpError(f"{path} changed during this run. Run again.")
    logger.info("%s: read as %s, as %s", name, "probabilities" if saved.are_probabilities else "logits", saved.reason)
    if saved.are_probabilities and np.count_nonzero(saved.values) < 0.95 * saved.values.size:
        warn(
            f"Many probabilities in {name} are exactly 0. That is usual for votes, such as a forest's. "
            "If it is from rounding, it changes the sets: save logits."
        )
    listing = SavedSet(
        name,
        str(path.absolute()),
        [str(position) for position in range(len(saved.values))],
        None if unlabelled else saved.labels,
        row_numbers=saved.row_numbers,
        n_classes=saved.values.shape[1],
        file_digest=digest,
        rows_in_file=len(saved.values),
        settings=settings.model_dump(exclude={"text_column"}),  # the listing's key seeds the sets of a few rows
        are_probabilities=saved.are_probabilities,
        class_names=saved.class_names,
        names_in_file=saved.row_names,
        has_bare_columns=not saved.name,
        **saved.fields,
    )
    return listing.with_named_labels(Classes(saved.values.shape[1], saved.class_names))
