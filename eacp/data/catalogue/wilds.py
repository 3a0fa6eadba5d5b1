"""Three data sets of WILDS (Koh et al., 2021), read by the wilds package, which needs help under today's pandas."""

import importlib
import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path

from PIL import Image

from eacp.data.catalogue.dataset import Dataset, first_holding
from eacp.data.download.archive import Archive
from eacp.data.imageset import ImageSet
from eacp.errors import InputError, explain

N_CLASSES = {"iwildcam": 182, "rxrx1": 1139, "fmow": 62}
READERS = {"iwildcam": "IWildCamDataset", "rxrx1": "RxRx1Dataset", "fmow": "FMoWDataset"}
VERSIONS = {"iwildcam": "2.0", "rxrx1": "1.0", "fmow": "1.1"}
BATCH_SIZES = {"iwildcam": 42, "rxrx1": 128, "fmow": 128}
COUNTS: dict[str, dict[str, int | None]] = {
    "iwildcam": {"test": 42_791, "id_val": 7_314, "id_test": 8_154, "val": 14_961, "train": 129_809},
    "rxrx1": {"test": 34_432, "id_test": 40_612, "val": None, "train": None},
    "fmow": {"test": 22_108, "id_val": 11_483, "id_test": None, "val": None, "train": None},
}
# The mirror's revision, and CodaLab's bundle.
PLACES = {
    "iwildcam": ("78b5e7d858adb01cb5661c7b5f8666a4e91be2cb", "0x6313da2b204647e79a14b468131fcd64"),
    "rxrx1": ("main", "0x6b7a05a3056a434498f0bb1252eb8440"),
    "fmow": ("401e7c233898df2005ad4c680720407912f30854", "0xaec91eb7c9d548ebb15e1b5e60f966ab"),
}
SHA256 = {"iwildcam": "05c872f46eee44315f79bc90f4098c69ae3799a2b95116db02292ea1b4e370d2"}
MIRROR = "https://huggingface.co/datasets/pangwei"


def bundle_url(bundle: str) -> str:
    return f"https://worksheets.codalab.org/rest/bundles/{bundle}/contents/blob/"


def _read_wilds(dataset_name: str, name: str, folder: Path, split: str) -> ImageSet:
    # With this package blocked, wilds does not go online to look for a newer version of itself.
    sys.modules.setdefault("outdated", None)  # type: ignore[arg-type]
    with _mended():
        published = getattr(importlib.import_module(f"wilds.datasets.{dataset_name}_dataset"), READERS[dataset_name])
        # Left to itself, it insists on its own name for the folder, and may write beside it.
        reader = type(published.__name__, (published,), {"initialize_data_dir": lambda *_: str(folder.absolute())})
        try:
            dataset = reader(version=VERSIONS[dataset_name])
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
    return ImageSet(
        name, str(folder.absolute()), ids, labels, n_classes=n_classes, batch_size=BATCH_SIZES[dataset_name]
    )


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


def _entry(name: str, summary: str, terms: str, size: int, unpacked_size: int | None = None) -> Dataset:
    version, counts = VERSIONS[name], COUNTS[name]
    folder = f"{name}_v{version}"
    own_copy = f"If you have it unpacked, set EACP_DATA to the folder that holds its folder '{folder}'."
    summary = f"{summary}: /test (default), {', '.join(f'/{split}' for split in counts if split != 'test')}"
    locate = first_holding(f"RELEASE_v{version}.txt", folder, f"*/{folder}", "")
    archives = dict.fromkeys(counts, replace(_archive(name, size, unpacked_size), own_copy=own_copy))
    read = partial(_read_wilds, name)
    return Dataset(name, summary, terms, counts, locate, read, archives, "test", (folder, "wilds"), package="wilds")


def _archive(name: str, size: int, unpacked_size: int | None) -> Archive:
    file, sha256, (revision, bundle) = f"{name}_v{VERSIONS[name]}.tar.gz", SHA256.get(name), PLACES[name]
    # CodaLab is the official host, but comes second: it is often down, or its certificate has expired.
    urls = (f"{MIRROR}/wilds-{name}/resolve/{revision}/{file}", bundle_url(bundle))
    # It publishes no checksum, and the sizes that the wilds package gives for it are not the mirror's.
    apart = urls[1:] if sha256 else ()
    return Archive(file, urls, size, bool(sha256), sha256, unpacked_size=unpacked_size, packed_apart=apart)


DATASETS = (
    _entry("iwildcam", "animals at new camera traps", "CDLA Permissive 1.0", 11_957_415_473, 25 * 10**9),
    _entry("rxrx1", "cells from new experiments", "CC BY-NC-SA 4.0", 7_413_123_845),
    _entry("fmow", "satellite images from later years", "FMoW Challenge Public License", 53_893_501_163, 55 * 10**9),
)
