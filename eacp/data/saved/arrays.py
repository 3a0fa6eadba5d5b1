"""Outputs in NumPy's and PyTorch's own files. Neither is allowed to run code."""

import pickle
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.classes.names import whole_number
from eacp.data.saved.matrix import FEATURE_NAMES, Matrix, check_shape, find_row_names, only_one, preferred_names
from eacp.data.tables import Column, as_text, names, refusing_damage
from eacp.data.tables.columns import TableSettings, choose_labels
from eacp.data.tables.groups import find_group_column, read_grouping
from eacp.data.textfiles import read_bytes
from eacp.errors import InputError, list_some, warn

TORCH_SUFFIXES = (".pt", ".pth")
ARRAY_SUFFIXES = (".npz", ".npy", *TORCH_SUFFIXES)
CLASS_LISTS = ("classes", "classnames", "labelnames", "targetnames", "categories", "columns")
PICKLED = "holds Python objects, which are not safe to load"
AS_TEXT = "Save it as numbers, or as text with np.array(values, dtype=str)."


class Stored(NamedTuple):
    shape: tuple[int, ...]
    load: Callable[[], NDArray[Any]]
    is_pickled: bool = False


def read_arrays(path: Path, settings: TableSettings) -> Matrix:
    with open_arrays(path) as offered:
        # Features are left unopened, so that a fault in them stops only the rules that need them.
        arrays = {name: describe() for name, describe in offered.items() if names.key(name) not in FEATURE_NAMES}
        return _choose(path, arrays, list(offered), settings)


@contextmanager
def open_arrays(path: Path) -> Iterator[dict[str, Callable[[], Stored]]]:
    is_zip = read_bytes(path, 2) == b"PK"
    is_torch = path.suffix.lower() in TORCH_SUFFIXES
    with refusing_damage(path, "PyTorch tensors" if is_torch else "NumPy arrays"):
        if is_torch:
            yield _list_tensors(path, is_zip)
        elif not is_zip:
            yield {"arr_0": partial(_describe, path, "arr_0", lambda: path.open("rb"))}
        else:
            with zipfile.ZipFile(path) as archive:
                members = {file.removesuffix(".npy"): file for file in archive.namelist() if file.endswith(".npy")}
                yield {
                    name: partial(_describe, path, name, partial(archive.open, file)) for name, file in members.items()
                }


def _choose(path: Path, arrays: dict[str, Stored], all_names: list[str], settings: TableSettings) -> Matrix:
    grouped = find_group_column(path, [Column(-1, name, []) for name in arrays], settings)
    groups = arrays.pop(grouped.name) if grouped else None
    wanted = names.key(settings.label_column or "label")
    label_names = [name for name in arrays if names.key(name) in (*names.LABELS, wanted)]
    rest = [name for name in arrays if name not in label_names and names.key(name) not in names.DETAILS]
    matrices = [name for name in rest if len(arrays[name].shape) == 2 and arrays[name].shape[1] > 1]
    found = preferred_names(matrices, settings.outputs) or preferred_names(rest, settings.outputs)
    if not found or (found[0] not in matrices and names.key(found[0]) in names.OUTPUTS):
        found = matrices or (rest if len(arrays) == 1 else found)
    if not found:
        raise InputError(
            f"{path} has no array 'logits' or 'probabilities'; it has {list_some(all_names) or 'none'}. "
            "Save the model's outputs under one of those names, with 'labels'."
        )
    name = only_one(path, found)
    shape = arrays[name].shape
    check_shape(path, shape)

    listed = _class_list(path, arrays, shape, has_labels=bool(label_names))
    columns = []
    for other, stored in arrays.items():
        if other == listed:
            continue
        if stored.is_pickled and names.key(other) not in (*names.ANY_LABELS, wanted, "arr1"):
            if names.key(other) in names.ROW_NAMES:
                warn(f"In {path}, '{other}' {PICKLED}, so rows get numbers in place of names. {AS_TEXT}")
        elif other != name and _is_column(stored, shape[0]):
            columns.append(_as_column(other, stored))
        elif other in label_names and stored.shape == shape:
            columns.append(Column(-1, other, _from_one_hot(path, other, stored.load())))
        elif other in label_names or (other.startswith("arr_") and other != name and len(stored.shape) == 1):
            raise InputError(
                f"In {path}, '{name}' has shape {shape} but '{other}' has shape {stored.shape}. "
                "Save one label for each row of outputs."
            )
    if grouped and groups:
        if not _is_column(groups, shape[0]):
            raise InputError(
                f"In {path}, '{name}' has shape {shape} but '{grouped.name}' has shape {groups.shape}. "
                "Save one group for each row of outputs."
            )
        grouped = _as_column(grouped.name, groups)
    grouping = read_grouping(path, grouped, all_names, settings)
    headed = not all(column.name.startswith("arr_") for column in columns)
    labels = choose_labels(path, columns, settings.label_column, headed=headed)
    values = arrays[name].load()
    if values.dtype.kind not in "fiu":
        raise InputError(f"In {path}, '{name}' holds {values.dtype.name}, not real numbers. Save it as float32.")
    values = values.astype(values.dtype.newbyteorder("="), copy=False)
    class_names = _read_class_list(path, listed, arrays[listed], labels) if listed else None
    return Matrix(values, name, labels, [], class_names, find_row_names(columns, settings.file_column), grouping)


def _is_column(stored: Stored, n_rows: int) -> bool:
    return stored.shape in ((n_rows,), (n_rows, 1), (1, n_rows))


def _as_column(name: str, stored: Stored) -> Column:
    return Column(-1, name, [as_text(cell) for cell in stored.load().reshape(-1).tolist()])


def _class_list(path: Path, arrays: dict[str, Stored], shape: tuple[int, ...], *, has_labels: bool) -> str | None:
    """The array that names the columns. With an entry for each row, 'classes' is the labels instead."""
    for name, stored in arrays.items():
        if names.key(name) not in CLASS_LISTS:
            continue
        if stored.shape == shape[1:] and (has_labels or shape[0] != shape[1]):
            return name
        if len(stored.shape) == 1 and stored.shape != shape[:1]:
            warn(f"{path} has {shape[1]:,} columns of outputs but {stored.shape[0]:,} '{name}', which are ignored.")
    return None


def _read_class_list(path: Path, name: str, stored: Stored, labels: list[str] | None) -> list[str] | None:
    if stored.is_pickled and all(whole_number(label) is not None for label in set(labels or ())):
        warn(f"In {path}, '{name}' {PICKLED}, so the order of the classes cannot be checked. {AS_TEXT}")
        return None
    return [as_text(each) for each in stored.load().tolist()]


def _from_one_hot(path: Path, name: str, labels: NDArray[Any]) -> list[str]:
    valid = (np.count_nonzero(labels, axis=1) == 1) & (labels.max(axis=1) == 1)
    if not valid.all():
        raise InputError(f"In {path}, row {valid.argmin()} of '{name}' marks no single class. Save class indices.")
    return [str(index) for index in labels.argmax(axis=1)]


def _describe(path: Path, name: str, open_array: Callable[[], IO[bytes]]) -> Stored:
    """From the header alone, so that a huge array is refused before it is unpacked."""
    npy = np.lib.format
    with open_array() as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)

    def load() -> NDArray[Any]:
        if dtype.hasobject:
            raise InputError(f"In {path}, '{name}' {PICKLED}. {AS_TEXT}")
        with open_array() as file:
            return npy.read_array(file, allow_pickle=False)

    return Stored(shape, load, dtype.hasobject)


def _list_tensors(path: Path, is_zip: bool) -> dict[str, Callable[[], Stored]]:
    import torch

    try:
        content = torch.load(path, map_location="cpu", weights_only=True, mmap=is_zip)
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} is damaged, or holds more than tensors and is not safe to load. "
            "Save it with torch.save({'logits': tensor, 'labels': tensor}, path)."
        ) from error
    if not isinstance(content, Mapping):
        parts = content if isinstance(content, tuple | list) else [content]
        content = {f"arr_{position}": part for position, part in enumerate(parts)}
    return {
        str(name): partial(_describe_tensor, str(name), part)
        for name, part in content.items()
        if isinstance(part, torch.Tensor | list | tuple)
    }


def _describe_tensor(name: str, part: Any) -> Stored:
    import torch

    def to_array(tensor: Any) -> Any:
        # NumPy has no bfloat16 or float8; float32 holds both exactly.
        narrow = tensor.is_floating_point() and tensor.dtype not in (torch.float16, torch.float64)
        return np.array((tensor.float() if narrow else tensor).detach().numpy())

    if isinstance(part, list | tuple) and part and all(map(torch.is_tensor, part)):
        # A vector is a batch of labels, but one example's features.
        are_batches = part[0].ndim > (1 if names.key(name) in FEATURE_NAMES else 0)
        part = torch.cat(list(part)) if are_batches else torch.stack(list(part))
    if torch.is_tensor(part):
        return Stored(tuple(part.shape), partial(to_array, part))
    return Stored(np.array(part, dtype=object).shape, partial(np.array, part))
