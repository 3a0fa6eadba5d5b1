"""Splits and labels from the wilds package, which needs some help under today's pandas."""

import importlib
import io
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

from PIL import Image

from eacp.data.imageset import ImageSet
from eacp.errors import InputError, explain

N_CLASSES = {"iwildcam": 182, "rxrx1": 1139, "fmow": 62}


def bundle_url(bundle: str) -> str:
    return f"https://worksheets.codalab.org/rest/bundles/{bundle}/contents/blob/"


def read_wilds(dataset_name: str, version: str, batch_size: int, name: str, folder: Path, split: str) -> ImageSet:
    module = _import_wilds()
    # The package insists on its own name for the folder, and may write beside it.
    with tempfile.TemporaryDirectory() as root, _mended():
        Path(root, f"{dataset_name}_v{version}").symlink_to(folder.absolute())
        try:
            dataset = module.get_dataset(dataset_name, version=version, root_dir=root, download=False)
        except (OSError, ValueError, LookupError, AttributeError, AssertionError) as error:
            raise InputError(
                f"wilds cannot read {folder} ({explain(error)}). Check that the copy is whole, or download it again."
            ) from error
    rows = (dataset.split_array == dataset.split_dict[split]).nonzero()[0]
    if not len(rows):
        raise InputError(f"{folder} has no images in the split '{split}'. Choose another split.")
    # We read the files ourselves, to key the cache by their content.
    if dataset_name == "fmow":
        ids = [f"images/rgb_img_{number}.png" for number in dataset.full_idxs[rows]]
    else:
        ids = [f"train/{file}" if dataset_name == "iwildcam" else file for file in dataset._input_array[rows]]
    labels = [str(label) for label in dataset.y_array[rows].tolist()]
    # The package counts the classes that it finds, which says nothing in a cut-down copy.
    n_classes = N_CLASSES[dataset_name] if dataset.n_classes == N_CLASSES[dataset_name] else None
    return ImageSet(name, str(folder.absolute()), ids, labels, n_classes=n_classes, batch_size=batch_size)


def _import_wilds() -> Any:
    # With this package blocked, wilds does not go online to look for a newer version of itself.
    sys.modules.setdefault("outdated", None)  # type: ignore[arg-type]
    with _mended():
        return importlib.import_module("wilds")


@contextmanager
def _mended() -> Iterator[None]:
    import pandas as pd

    values, to_datetime, most_pixels = pd.Series.values, pd.to_datetime, Image.MAX_IMAGE_PIXELS
    # RxRx1 writes into a column's array, which is now read-only; a few FMoW time stamps have milliseconds.
    pd.Series.values = property(lambda series: values.fget(series).copy())
    pd.to_datetime = partial(to_datetime, format="ISO8601")
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
            yield
    finally:
        # The FMoW module lifts Pillow's limit for the whole process.
        pd.Series.values, pd.to_datetime, Image.MAX_IMAGE_PIXELS = values, to_datetime, most_pixels
