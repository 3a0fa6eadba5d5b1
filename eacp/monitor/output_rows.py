"""The sound rows of a table of outputs, in the calibration's order of classes. The others are named."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import softmax

from eacp.conformal.classes import headings
from eacp.conformal.scale import sum_to
from eacp.data.saved import SavedSet
from eacp.data.saved.arrays import ARRAY_SUFFIXES, read_arrays
from eacp.data.saved.matrix import Matrix, interpret
from eacp.data.saved.tabular import read_output_table
from eacp.data.tables.columns import NO_COLUMN, TableSettings
from eacp.data.tables.formats import read_table
from eacp.errors import InputError
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.inference.fit import column_order
from eacp.monitor.reading import Content, digest_of, groups_in, sift_labels
from eacp.monitor.roster import Seen
from eacp.store.index import file_digests

LOGITS, PROBABILITIES = "logits", "probabilities"


@dataclass(frozen=True)
class OutputRows:
    model: ModelRef
    settings: TableSettings

    def read(self, path: Path, scratch: Path) -> Content | None:
        settings = self.settings.model_copy(update={"label_column": self.settings.label_column or NO_COLUMN})
        if path.suffix.lower() in ARRAY_SUFFIXES:
            matrix = read_arrays(path, settings)
            matrix = replace(matrix, row_numbers=list(range(len(matrix.values))))
        elif (table := read_table(path)).numbers:
            matrix = read_output_table(table, settings, self.model.classes().names or ())
        else:
            return None
        faults = dict(matrix.faults)
        matrix = _sound_rows(matrix, self.settings.outputs, faults) if matrix.values.size else matrix
        if not matrix.values.size:
            return Content([], pa.table({}), [], faults)

        if why_no_groups := matrix.fields.get("why_no_groups"):
            raise InputError(why_no_groups)
        values, are_probabilities, _ = interpret(path, matrix, self.settings.outputs)
        saved = self._as_saved(path, values, are_probabilities)
        saved = replace(saved, name=str(path), class_names=matrix.class_names, row_numbers=matrix.row_numbers)
        if order := column_order(saved, self.model):
            values = values[:, order]
        if values.shape[1] != (count := self.model.classes().count):
            raise InputError(f"{path} has {values.shape[1]:,} classes, but the calibration has {count:,}.")
        labels, unknown = sift_labels(
            replace(saved, labels=matrix.labels, label_names=matrix.fields.get("label_names")), self.model
        )
        ids = matrix.row_names or [""] * len(values)
        rows = list(map(Seen, ids, *_fingerprints(values, are_probabilities), labels))
        inputs = _as_table(values, are_probabilities)
        return Content(
            rows, inputs, matrix.row_numbers, faults, matrix.label_fault or unknown, matrix.fields.get("groups")
        )

    def data(self, name: str, file: Path) -> DataRef:
        table = pq.read_table(file)
        saved = self._as_saved(file, _as_matrix(table), PROBABILITIES in table.column_names)
        (digest,) = file_digests([file], file.parent)
        names = table["id"].to_pylist()
        return DataRef.of(replace(saved, name=name, file_digest=digest, names_in_file=names, groups=groups_in(table)))

    def join(self, parts: list[pa.Table]) -> pa.Table:
        if len({part.column_names[0] for part in parts}) > 1:
            parts = [
                _as_table(_softmax(_as_matrix(part)), True) if LOGITS in part.column_names else part for part in parts
            ]
        return pa.concat_tables(parts)

    def _as_saved(self, path: Path, values: Any, are_probabilities: bool) -> SavedSet:
        return SavedSet(
            path.name,
            str(path),
            [str(row) for row in range(len(values))],
            None,
            n_classes=values.shape[1],
            file_digest="",
            rows_in_file=len(values),
            settings={"outputs": PROBABILITIES if are_probabilities else LOGITS, "label_column": NO_COLUMN},
            are_probabilities=are_probabilities,
            class_names=None,
        )


def _sound_rows(matrix: Matrix, kind: str, faults: dict[int, str]) -> Matrix:
    values = matrix.values.astype(np.float64)
    with np.errstate(invalid="ignore", over="ignore"):
        is_sound = np.isfinite(values.max(axis=1)) & ~np.isin(matrix.row_numbers, [*faults])
        causes = {"has NaN, infinite or empty outputs": ~is_sound}
        sums, is_positive = values.sum(axis=1), values.min(axis=1) >= 0
        for total in (1, 100) if kind == "auto" and headings.key(matrix.name) not in headings.LOGITS else ():
            fits = sum_to(total, values)
            if 2 * fits.sum() >= is_sound.sum():
                causes[f"has probabilities that are negative or do not sum to {total}"] = is_sound & ~fits
                break
        if kind == PROBABILITIES:
            causes["has negative or only zero probabilities"] = is_sound & ~(is_positive & (sums > 0))
    for cause, rows in causes.items():
        faults |= {matrix.row_numbers[row]: cause for row in np.flatnonzero(rows)} | matrix.faults
    kept = np.flatnonzero(~np.any(list(causes.values()), axis=0)).tolist()
    groups = matrix.fields.get("groups")
    return replace(
        matrix,
        fields=matrix.fields | {"groups": groups and [groups[row] for row in kept]},
        faults={},
        values=matrix.values[kept],
        labels=matrix.labels and [matrix.labels[row] for row in kept],
        row_numbers=[matrix.row_numbers[row] for row in kept],
        row_names=matrix.row_names and [matrix.row_names[row] for row in kept],
    )


def _fingerprints(values: Any, are_probabilities: bool) -> tuple[list[int], list[float], list[bool]]:
    with np.errstate(over="ignore"):
        # Reading and saving a table again can change a float64's last digit, and the sign of a zero.
        narrow = np.ascontiguousarray(values, "<f4") + np.float32(0)
    probabilities = values if are_probabilities else _softmax(values)
    weights = np.arange(values.shape[1]) * 0.618034 % 1
    is_round = np.isclose(narrow, narrow.round(3), rtol=1e-6, atol=0).all(axis=1)
    is_plain = is_round | (are_probabilities & (narrow == 0).any(axis=1))
    return [digest_of(row.tobytes()) for row in narrow], (probabilities @ weights).tolist(), is_plain.tolist()


def _softmax(logits: Any) -> Any:
    return softmax(np.asarray(logits, np.float64), axis=1)


def _as_table(values: Any, are_probabilities: bool) -> pa.Table:
    lists = pa.FixedSizeListArray.from_arrays(np.ascontiguousarray(values, np.float64).ravel(), values.shape[1])
    return pa.table({PROBABILITIES if are_probabilities else LOGITS: lists.cast(pa.large_list(pa.float64()))})


def _as_matrix(table: pa.Table) -> Any:
    lists = table[LOGITS if LOGITS in table.column_names else PROBABILITIES].combine_chunks()
    return lists.flatten().to_numpy().reshape(len(table), -1)
