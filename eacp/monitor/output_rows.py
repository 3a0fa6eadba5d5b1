"""The sound rows of a table of outputs, in the calibration's order of classes. The others are named."""

import csv
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.special import softmax

from eacp.conformal.scale import SUM_TOLERANCE
from eacp.data.saved import SavedSet
from eacp.data.saved.arrays import ARRAY_SUFFIXES, read_arrays
from eacp.data.saved.layout import find_layout, sums_to_one
from eacp.data.saved.matrix import Matrix, interpret
from eacp.data.saved.tabular import open_table, read_output_table
from eacp.data.tables import Row, names, split_list, to_number
from eacp.data.tables.columns import NO_COLUMN, TableSettings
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
        faults: dict[int, str] = {}
        label_fault = None
        if path.suffix.lower() not in ARRAY_SUFFIXES and not open_table(path, only_start=True)[1]:
            return None
        try:
            matrix = self._read(path, scratch, self.settings.label_column or NO_COLUMN, faults)
        except InputError as error:
            if not self.settings.label_column:
                raise
            matrix, label_fault = replace(self._read(path, scratch, NO_COLUMN, faults), labels=None), str(error)
        matrix = _sound_rows(matrix, self.settings.outputs, faults) if matrix.values.size else matrix
        if not matrix.values.size:
            return Content([], pa.table({}), [], faults)

        if matrix.grouping.why_no_groups:
            raise InputError(matrix.grouping.why_no_groups)
        values, are_probabilities, _ = interpret(path, matrix, self.settings.outputs)
        saved = self._as_saved(path, values, are_probabilities)
        saved = replace(saved, name=str(path), class_names=matrix.class_names, row_numbers=matrix.row_numbers)
        if order := column_order(saved, self.model):
            values = values[:, order]
        if values.shape[1] != (count := self.model.classes().count):
            raise InputError(f"{path} has {values.shape[1]:,} classes, but the calibration has {count:,}.")
        labels, unknown = sift_labels(replace(saved, labels=matrix.labels), self.model)
        ids = matrix.row_names or [""] * len(values)
        rows = list(map(Seen, ids, *_fingerprints(values, are_probabilities), labels))
        inputs = _as_table(values, are_probabilities)
        return Content(rows, inputs, matrix.row_numbers, faults, label_fault or unknown, matrix.grouping.groups)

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

    def _read(self, path: Path, scratch: Path, label_column: str, faults: dict[int, str]) -> Matrix:
        # Later labels are joined by id, so that column goes before one such as 'name' or 'file'.
        chosen = {"label_column": label_column, "file_column": self.settings.file_column or "id"}
        settings = self.settings.model_copy(update=chosen)
        if path.suffix.lower() in ARRAY_SUFFIXES:
            matrix = read_arrays(path, settings)
            return replace(matrix, row_numbers=list(range(len(matrix.values))))
        known = self.model.classes().names or ()
        try:
            return read_output_table(path, settings, known)
        except InputError:
            headed, columns, body = open_table(path, only_start=False)
            layout = find_layout(path, columns, settings, headed=headed, labels=known)
            # A few rows of nothing but 0 and 1 do not show by themselves which columns are the classes.
            named = [column for column in columns if column.name in known]
            if not layout and not (len(named) == len(known) > 1 and sums_to_one(named)):
                raise
        header = [column.name for column in columns]
        wanted = [column.position for column in (layout.columns if layout else named)]
        if not (sound := list(self._screen(body.rows(), header, wanted, faults))):
            return Matrix(np.empty((0, 0)), "", None, [], None, None)
        header = header if layout else [f"prob_{name}" if name in known else name for name in header]
        with (copy := scratch / "sound-rows.csv").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([*[header] * headed, *(row.cells for row in sound)])
        try:
            return replace(read_output_table(copy, settings, known), row_numbers=[row.number for row in sound])
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from None

    def _screen(
        self, rows: Iterator[Row], header: list[str], wanted: list[int], faults: dict[int, str]
    ) -> Iterator[Row]:
        count, current = self.model.classes().count, header
        for row in rows:
            if sum(header[place] in row.cells for place in wanted) == len(wanted) and to_number(row.cells[0]) is None:
                current = row.cells  # a header again, whose columns may be in another order
                continue
            cells = [row.cell(place) for place in range(len(header))]
            if current != header:
                cells = [row.cell(current.index(name)) if name in current else "" for name in header]
            outputs = [cells[place] for place in wanted] if len(wanted) > 1 else split_list(cells[wanted[0]]) or []
            if any(row.cells[len(current) :]) or (len(wanted) > 1 and not all(outputs)):
                faults[row.number] = f"has {row.filled} filled cells for {len(current)} columns"
            elif len(wanted) == 1 and len(outputs) != count:
                faults[row.number] = f"has {len(outputs)} outputs, not {count}"
            elif strays := [cell for cell in outputs if to_number(cell, decimal_comma="." not in str(outputs)) is None]:
                faults[row.number] = f"has '{strays[0][:40]}' in place of a number"
            else:
                yield Row(row.number, cells)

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
        is_sound = np.isfinite(values.max(axis=1))
        causes = {"has NaN, infinite or empty outputs": ~is_sound}
        sums, is_positive = values.sum(axis=1), values.min(axis=1) >= 0
        for total in (1, 100) if kind == "auto" and names.key(matrix.name) not in names.LOGITS else ():
            fits = is_positive & (np.abs(sums / total - 1) <= SUM_TOLERANCE)
            if 2 * fits.sum() >= is_sound.sum():
                causes[f"has probabilities that are negative or do not sum to {total}"] = is_sound & ~fits
                break
        if kind == PROBABILITIES:
            causes["has negative or only zero probabilities"] = is_sound & ~(is_positive & (sums > 0))
    for cause, rows in causes.items():
        faults |= {matrix.row_numbers[row]: cause for row in np.flatnonzero(rows)}
    kept = np.flatnonzero(~np.any(list(causes.values()), axis=0)).tolist()
    groups = matrix.grouping.groups
    return replace(
        matrix,
        grouping=matrix.grouping._replace(groups=groups and [groups[row] for row in kept]),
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
