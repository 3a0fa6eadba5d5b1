"""Outputs in NumPy's and PyTorch's own files. Neither is allowed to run code."""

import math
import pickle
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.classes import headings
from eacp.conformal.classes.columns import choose_outputs
from eacp.conformal.classes.headings import key
from eacp.conformal.classes.names import whole_number
from eacp.data.limits import MOST_OUTPUT_VALUES, check_limit
from eacp.data.saved.matrix import Matrix, check_shape, with_rows
from eacp.data.tables import Column, Table, as_text, refusing_damage
from eacp.data.tables.columns import TableSettings
from eacp.errors import InputError, list_some, warn

TORCH_SUFFIXES = (".pt", ".pth")
ARRAY_SUFFIXES = (".npz", ".npy", *TORCH_SUFFIXES)
CLASS_LISTS = ("classes", "classnames", "labelnames", "targetnames", "categories", "columns")
PICKLED = "holds Python objects, which are not safe to load"
AS_TEXT = "Save it as numbers, or as text with np.array(values, dtype=str)."


def load_arrays(path: Path, is_wanted: Callable[[str], bool]) -> dict[str, NDArray[Any] | None]:
    """By name, with None for one that is pickled. A fault in the others stops nobody."""
    if path.suffix.lower() in TORCH_SUFFIXES:
        with refusing_damage(path, "PyTorch tensors"):
            return _load_tensors(path, is_wanted)
    with refusing_damage(path, "NumPy arrays"):
        if not zipfile.is_zipfile(path):
            return {"arr_0": _load(path, partial(path.open, "rb"))} if is_wanted("arr_0") else {}
        with zipfile.ZipFile(path) as archive:
            members = {file.removesuffix(".npy"): file for file in archive.namelist() if file.endswith(".npy")}
            return {name: _load(path, partial(archive.open, file)) for name, file in members.items() if is_wanted(name)}


def read_arrays(path: Path, settings: TableSettings) -> Matrix:
    loaded = load_arrays(path, lambda name: key(name) not in headings.FEATURES)
    labelled = {*headings.LABELS, key(settings.label_column or "label")}
    needed = {
        *labelled,
        key(settings.group_column or "label"),
        key(settings.file_column or "label"),
        "arr0",
        "arr1",
        "y",
    }
    for name in (name for name, array in loaded.items() if array is None):
        if key(name) in needed | headings.SURE_OUTPUTS:
            raise InputError(f"In {path}, '{name}' {PICKLED}. {AS_TEXT}")
        if key(name) in headings.ROW_NAMES:
            warn(f"In {path}, '{name}' {PICKLED}, so rows get numbers in place of names. {AS_TEXT}")
    arrays = {name: array for name, array in loaded.items() if array is not None}
    name = _choose(path, {n: a for n, a in arrays.items() if key(n) not in (*labelled, *headings.DETAILS)}, settings)
    values = arrays.pop(name)
    check_shape(path, values.shape)
    if values.dtype.kind not in "fiu":
        raise InputError(f"In {path}, '{name}' holds {values.dtype.name}, not real numbers. Save it as float32.")

    columns, class_names = [], None
    for other, array in arrays.items():
        is_column = array.size == len(values) and array.squeeze().ndim <= 1
        # With an entry for each row, 'classes' is the labels, unless there are others.
        if (
            key(other) in CLASS_LISTS
            and array.shape == values.shape[1:]
            and (not is_column or labelled & {*map(key, arrays)})
        ):
            class_names = [*map(as_text, array.tolist())]
        elif is_column:
            columns.append(Column(other, array.reshape(-1).tolist()))
        elif key(other) in labelled and array.shape == values.shape:
            columns.append(Column(other, _from_one_hot(path, other, array)))
        elif key(other) in needed:
            what = "group" if key(other) == key(settings.group_column or "") else "label"
            raise InputError(
                f"In {path}, '{name}' has shape {values.shape} but '{other}' has shape {array.shape}. "
                f"Save one {what} for each row of outputs."
            )
        elif key(other) in CLASS_LISTS:
            warn(f"{path} has {values.shape[1]:,} columns of outputs but {array.size:,} '{other}', which are ignored.")
    table = Table(
        path, [Column(name, []), *columns], [], has_header=not all(c.name.startswith("arr_") for c in columns)
    )
    matrix = with_rows(table, columns, settings, values.astype(values.dtype.newbyteorder("="), copy=False), name)
    for other in (other for other in loaded.keys() - arrays.keys() if key(other) in CLASS_LISTS):
        if None in map(whole_number, set(matrix.labels or ())):
            raise InputError(f"In {path}, '{other}' {PICKLED}. {AS_TEXT}")
        warn(f"In {path}, '{other}' {PICKLED}, so the order of the classes cannot be checked. {AS_TEXT}")
    return replace(matrix, class_names=class_names)


def _choose(path: Path, arrays: dict[str, NDArray[Any]], settings: TableSettings) -> str:
    matrices = [name for name, array in arrays.items() if array.ndim == 2 and array.shape[1] > 1]
    found = matrices or [name for name in arrays if len(arrays) == 1 or key(name) in headings.ANY_OUTPUTS]
    if not found:
        raise InputError(
            f"{path} has no array 'logits' or 'probabilities'{f', only {list_some([*arrays])}' * bool(arrays)}. "
            "Save the model's outputs under one of those names, with 'labels'."
        )
    sure = [name for name in arrays if key(name) in headings.SURE_OUTPUTS]
    return choose_outputs([name for name in sure if name in found] or sure or found, str(path), settings.outputs)


def _from_one_hot(path: Path, name: str, labels: NDArray[Any]) -> Any:
    valid = (np.count_nonzero(labels, axis=1) == 1) & (labels.max(axis=1) == 1)
    if not valid.all():
        raise InputError(f"In {path}, row {valid.argmin()} of '{name}' marks no single class. Save class indices.")
    return labels.argmax(axis=1).tolist()


def _load(path: Path, open_array: Callable[[], Any]) -> NDArray[Any] | None:
    """The header comes first, so that a huge array is refused before it is unpacked."""
    npy = np.lib.format
    with open_array() as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
        check_limit(math.prod(shape), MOST_OUTPUT_VALUES, "values in an array", path, "Split it, or keep a sample.")
        file.seek(0)
        return None if dtype.hasobject else np.load(file, allow_pickle=False)


def _load_tensors(path: Path, is_wanted: Callable[[str], bool]) -> dict[str, NDArray[Any] | None]:
    import torch

    def to_array(name: str, part: Any) -> NDArray[Any]:
        if isinstance(part, list | tuple) and part and all(map(torch.is_tensor, part)):
            # A vector is a batch of labels, but one example's features.
            are_batches = part[0].ndim > (key(name) in headings.FEATURES)
            part = torch.cat(list(part)) if are_batches else torch.stack(list(part))
        if not torch.is_tensor(part):
            return np.array(part)
        check_limit(part.numel(), MOST_OUTPUT_VALUES, "values in a tensor", path, "Split it, or keep a sample.")
        # NumPy has no bfloat16 or float8; float32 holds both exactly.
        is_narrow = part.is_floating_point() and part.dtype not in (torch.float16, torch.float64)
        return np.array((part.float() if is_narrow else part).detach().numpy())

    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(path))
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} is damaged, or holds more than tensors and is not safe to load. "
            "Save it with torch.save({'logits': tensor, 'labels': tensor}, path)."
        ) from error
    if not isinstance(content, Mapping):
        parts = content if isinstance(content, tuple | list) else [content]
        content = {f"arr_{position}": part for position, part in enumerate(parts)}
    arrays = {str(name): part for name, part in content.items() if isinstance(part, torch.Tensor | list | tuple)}
    return {name: to_array(name, part) for name, part in arrays.items() if is_wanted(name)}
