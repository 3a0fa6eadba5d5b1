"""ImageNet's validation set, in each layout in which people keep it."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path

from eacp.data.imagenet import read_class_folders
from eacp.data.images import find_images
from eacp.data.imageset import ImageSet
from eacp.data.manifests import read_manifest
from eacp.data.validation.devkit import locate_with_devkit, read_with_devkit
from eacp.data.validation.hub import parquet_files, read_parquet_images
from eacp.errors import InputError

KAGGLE_TABLE, KAGGLE_IMAGES = "LOC_val_solution.csv", "ILSVRC/Data/CLS-LOC/val"
SUBFOLDERS = ("val", "validation", "ILSVRC2012_img_val", KAGGLE_IMAGES, "")
NAME_WITH_CLASS = re.compile(r"ILSVRC2012_val_\d{8}_(n\d{8})\.\w+")

Reader = Callable[[str], ImageSet]


def locate_validation(root: Path) -> Path | None:
    return root if _choose_reader(root) else None


def read_validation(name: str, root: Path) -> ImageSet:
    reader = _choose_reader(root)
    if reader is None:
        raise InputError(f"{root} no longer holds ImageNet's validation set. Check the folder.")
    return reader(name)


def _choose_reader(root: Path) -> Reader | None:
    for folder in (root / subfolder for subfolder in SUBFOLDERS):
        # The first class folder tells; the training set's has other file names.
        classes = next(folder.glob("n[0-9]*/"), None)
        if classes and (folder != root or any(classes.glob("ILSVRC2012_val_*"))):
            return partial(read_class_folders, folder=folder)
        first = next(folder.glob("ILSVRC2012_val_*"), None)
        if first and NAME_WITH_CLASS.fullmatch(first.name):
            return partial(_read_named_files, folder=folder)
    if (root / KAGGLE_TABLE).is_file() and (root / KAGGLE_IMAGES).is_dir():
        return lambda name: _read_kaggle(name, root)
    if found := locate_with_devkit(root, SUBFOLDERS):
        return lambda name: read_with_devkit(name, *found)
    if files := parquet_files(root):
        return lambda name: read_parquet_images(name, files)
    return None


def _read_named_files(name: str, folder: Path) -> ImageSet:
    ids = find_images(folder)
    matches = [NAME_WITH_CLASS.fullmatch(file) for file in ids]
    if None in matches:
        raise InputError(f"{folder / ids[matches.index(None)]} lacks the WordNet id in the others' names. Move it.")
    return ImageSet(name, str(folder.absolute()), ids, [found[1] for found in matches if found])


def _read_kaggle(name: str, root: Path) -> ImageSet:
    return read_manifest(name, root / KAGGLE_TABLE, image_folder=root / KAGGLE_IMAGES)
