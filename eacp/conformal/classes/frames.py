"""Outputs and labels as Python callers pass them, with the classes that they name."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Ints, is_tensor, to_numpy
from eacp.conformal.classes.columns import SAMPLE_ROWS, class_columns, doubt_logit_columns, labelled_columns
from eacp.conformal.classes.names import NO_CLASS, Classes, Name, as_name, is_among, names_by_labels, spell
from eacp.errors import InputError, list_some

SUBJECT = "the outputs"
CHOOSE_COLUMNS = "List the columns that are classes in classes=."
IF_NONE = "If it means 'none of these', calibrate with it in none_labels=."


class Frame(NamedTuple):
    """A matrix whose columns may have names."""

    values: Any
    names: list[Name] | None

    @staticmethod
    def of(table: Any) -> "Frame":
        """From pandas, Polars, Arrow or a structured array, none of which is imported. A Series is one row."""
        if (names := _column_names(table)) is None:
            return Frame(table, None)
        values = np.asarray(table)
        values = np.array(values.tolist(), object) if values.dtype.names else values
        if not names or values.shape[-1:] != (len(names),):
            return Frame(table, None)
        return Frame(np.atleast_2d(values), list(map(as_name, names)))

    @property
    def spelled(self) -> list[str]:
        return list(map(spell, self.names or ()))

    def take(self, columns: Sequence[int] | None) -> "Frame":
        if columns is None or list(columns) == list(range(len(self.names or ()))):
            return self
        return Frame(self.values[:, list(columns)], self.names and [self.names[column] for column in columns])

    def without_strays(self, known: Sequence[str]) -> "Frame":
        """With only the columns that are classes, or with all if the rule finds none."""
        if self.names is None or not len(self.values):
            return self
        names, sample = self.spelled, self.values[:SAMPLE_ROWS]
        named = labelled_columns(names, known)
        numeric = [at for at, cells in enumerate(sample.T) if at in named or not all(isinstance(c, str) for c in cells)]
        numbers = np.column_stack([_as_floats(column) for column in sample.T])[:, numeric]
        found = class_columns([names[at] for at in numeric], numbers, known, SUBJECT) if numeric else None
        return self.take([numeric[at] for at in found.places] if found else numeric or None)

    def numbers(self) -> Any:
        if self.names is None or self.values.dtype.kind in "biuf":
            return self.values
        for name, column in zip(self.names, self.values.T, strict=True):
            if (wrong := next((row for row, cell in enumerate(column) if not _is_number(cell)), None)) is not None:
                raise InputError(
                    f"The outputs must be numbers, but row {wrong} of the column {name!r} holds "
                    f"{repr(column[wrong])[:40]}. Correct it, or drop the column if it is no class."
                )
        return self.values.astype(np.float64)


def name_columns(table: Any, labels: Any, classes: Any, none_labels: Sequence[str] = ()) -> Frame:
    """Calibration outputs, with only the columns that are classes, named as the labels name them."""
    frame = Frame.of(table)
    if classes is not None:
        return _as_listed(frame, check_classes(classes))
    if frame.names is None:
        return frame
    _, distinct = _spell_labels(labels, len(frame.values), frame.spelled)
    distinct = [label for label in distinct if not is_among(label, none_labels)]
    frame = frame.without_strays(distinct)
    values, names = frame.numbers(), names_by_labels(frame.spelled, distinct, SUBJECT)
    if names:
        doubt_logit_columns(lambda: values, frame.spelled, distinct, SUBJECT, CHOOSE_COLUMNS)
    return Frame(values, frame.names if names == frame.spelled else [*names] if names else None)


def match_columns(table: Any, classes: Any, known: Classes, *, by_name: bool) -> Any:
    """Later outputs, with their columns in the calibration's order."""
    frame = Frame.of(table)
    if classes is not None:
        frame = _as_listed(frame, check_classes(classes))
    if frame.names is None:
        return frame.values
    if len(frame.names) > known.count:
        frame = frame.without_strays(known.names or ())
    return frame.take(known.columns_in(frame.spelled, SUBJECT, "the calibration", by_name=by_name)).numbers()


def input_columns(inputs: Any) -> list[str] | None:
    """Their names, if the inputs are a table."""
    names = _column_names(inputs) if len(getattr(inputs, "shape", ())) == 2 else None
    return None if names is None else [spell(as_name(name)) for name in names]


def with_columns(inputs: Any, wanted: list[str] | None) -> Any:
    """A table of inputs with the columns that it had at calibration, as some models read them by position."""
    if not wanted or (names := input_columns(inputs)) is None or names == wanted:
        return inputs
    place = {name: number for number, name in enumerate(names)}
    if len(place) == len(names) and place.keys() >= set(wanted):
        return inputs.iloc[:, [place[name] for name in wanted]] if hasattr(inputs, "iloc") else inputs.select(wanted)
    if len(names) < len(wanted):  # the model knows whether it needs the others
        return inputs
    raise InputError(
        f"The inputs have the columns {list_some(names)}, but at calibration they had {list_some(wanted)}. "
        "Give each column the name that it had then."
    )


def check_classes(classes: Any) -> list[Name]:
    if isinstance(classes, str | bytes | set | frozenset | dict) or not hasattr(classes, "__iter__"):
        raise InputError(f"classes is a {type(classes).__name__}. Pass a list, in the order of the outputs' columns.")
    names = [as_name(name) for name in classes]
    if repeated := [name for name, count in Counter(map(spell, names)).items() if count > 1]:
        raise InputError(f"classes has '{repeated[0]}' more than once. Give each class a name of its own.")
    if len(names) < 2:
        raise InputError(f"classes has {len(names)} names. List every class, in the order of the outputs' columns.")
    return names


def check_labels(
    labels: Any,
    n_rows: int,
    n_classes: int,
    names: list[Name] | None = None,
    none_labels: Sequence[str] = (),
    rows: Sequence[int] | None = None,
) -> Ints:
    """A class's index or ``NO_CLASS`` for each row. An error calls the rows by ``rows``, if given."""
    is_plain = names is None and isinstance(labels, np.ndarray) and labels.dtype.kind in "iu"
    if (
        is_plain
        and labels.shape == (n_rows,)
        and labels.max() < n_classes
        and (labels[labels < 0].astype(np.int64) == NO_CLASS).all()
    ):
        return np.array(labels, np.int64)  # every figure of every cell comes this way
    classes = Classes.of(n_classes, names, none_labels)
    spelled, distinct = _spell_labels(labels, n_rows, classes.names or [])
    found = classes.look_up(distinct)
    # Names from a file are text. Where they are "1" to "3", a 0 shows that the labels are indices.
    if "0" in found and not found["0"] and all(isinstance(name, str) for name in names or ()):
        by_index = Classes(n_classes, none_labels=classes.none_labels).look_up(distinct)
        found = by_index if all(by_index.values()) else found
    is_wrong = np.array([len(found[label]) != 1 for label in distinct])
    if not is_wrong.any():
        return np.array([found[label][0] for label in distinct], np.int64)[spelled]

    row = int(is_wrong[spelled].argmax())
    label = distinct[spelled[row]]
    is_number = _is_number(_as_number(label))
    place, hint = (
        f"Label {label if is_number else repr(label[:80])} in row {rows[row] if rows else row}",
        classes.hint(label, distinct),
    )
    if found[label]:
        raise InputError(f"{place} could be class {' or '.join(map(str, found[label]))}. Give each its own name.")
    if classes.names and (classes.are_numbers or not is_number):
        listed = ", ".join(name[:40] for name in classes.short_names[:8]) + ", …" * (classes.count > 8)
        raise InputError(f"{place} is none of the classes ({listed}). {hint or 'Correct or drop that row.'} {IF_NONE}")
    if not is_number:
        raise InputError(
            f"{place} is a name, but the classes have none, so labels must be numbers. "
            "Calibrate on a DataFrame whose columns name the classes, or with classes=. " + IF_NONE
        )
    raise InputError(
        f"{place} is out of range: labels are whole numbers from 0 to {classes.count - 1}. "
        f"{hint or 'Correct or drop that row.'} For classes that are numbered otherwise, calibrate with classes=. "
        + IF_NONE
    )


def are_indices(labels: Any, indices: Ints) -> bool:
    array = as_label_array(labels)
    return array.dtype.kind in "biuf" and bool((array == indices).all())


def _spell_labels(labels: Any, n_rows: int, names: list[str]) -> tuple[Ints, list[str]]:
    """For each row, which of the distinct labels it has; and those, as text."""
    array = as_label_array(labels)
    if len(array) != n_rows:
        raise InputError(f"There are {len(array):,} labels for {n_rows:,} rows. Pass one label for each row.")
    if array.dtype.kind in "OV":
        array = np.array([spell(as_name(label)) for label in array], str)
    distinct, spelled = np.unique(array, return_inverse=True)
    texts = [spell(as_name(label)) for label in distinct]
    if set(texts) <= {"False", "True"} and not labelled_columns(names, texts):
        texts = [str(int(text == "True")) for text in texts]
    return spelled, texts


def as_label_array(labels: Any) -> NDArray[Any]:
    holds_tensors = is_tensor(labels) or (isinstance(labels, list | tuple) and labels and is_tensor(labels[0]))
    try:
        array = np.atleast_1d(to_numpy(labels, "labels") if holds_tensors else np.asarray(labels))
    except ValueError:
        raise InputError("The labels have rows of different lengths. Pass one label for each row.") from None
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise InputError(
            f"The labels have shape {array.shape}. Pass one class for each row (for one-hot labels, labels.argmax(1))."
        )
    return np.array(array.tolist()) if array.dtype.kind == "O" and all(map(_is_number, array)) else array


def _as_listed(frame: Frame, classes: list[Name]) -> Frame:
    """The listed columns of a table that has them all; any other matrix has its columns named."""
    listed = Classes.of(len(classes), classes)
    if frame.names is not None:
        own = Classes(len(frame.names), frame.spelled)
        found = [own.matches(name) for name in listed.names or ()]
        is_plain_count = frame.spelled == [str(place) for place in range(listed.count)]
        if all(len(columns) == 1 for columns in found) and not is_plain_count:
            return Frame(frame.take([columns[0] for columns in found]).numbers(), classes)
        frame = frame.take(listed.columns_in(frame.spelled, SUBJECT, "classes=", by_name=False))
    values = frame.numbers()
    values = to_numpy(values, "outputs")
    if values.ndim not in (1, 2):
        return Frame(values, None)
    if values.shape[-1] != len(classes):
        raise InputError(
            f"classes has {len(classes):,} names, but the outputs have {values.shape[-1]:,} columns. "
            "List one for each column, in order."
        )
    return Frame(values[None] if values.ndim == 1 else values, classes)


def _column_names(table: Any) -> Sequence[Any] | None:
    for attribute in ("column_names", "columns"):
        if hasattr(table, attribute):
            return list(getattr(table, attribute))
    if hasattr(table, "iloc"):
        return list(table.index)
    return table.dtype.names if isinstance(table, np.ndarray) else None


def _as_floats(column: NDArray[Any]) -> NDArray[np.float64]:
    if column.dtype.kind in "biuf":
        return column.astype(np.float64)
    return np.array([cell if _is_number(cell) else np.nan for cell in column], np.float64)


def _as_number(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float | np.integer | np.floating | np.bool_)
