"""Work out how a folder of images is labelled."""

import logging
import os
import re
from dataclasses import replace
from pathlib import Path

from eacp.data.corruptions import CORRUPTIONS, SEVERITIES
from eacp.data.imagenet_classes import subset_classes
from eacp.data.imagenet_layouts import locate_validation, read_validation
from eacp.data.images import find_images
from eacp.data.imageset import ImageSet
from eacp.data.listing import VALIDATION_NAME
from eacp.data.manifests import read_manifest
from eacp.data.tables.columns import NO_COLUMN, TableSettings
from eacp.errors import InputError, list_some, warn

logger = logging.getLogger(__name__)

MANIFESTS = tuple(f"labels.{suffix}" for suffix in ("csv", "tsv", "xlsx", "parquet", "jsonl", "csv.gz"))
SPLITS = {"train", "training", "val", "valid", "validation", "test"}
CLASS_CODE = re.compile(r"n?\d+")
# As in 3/n01440764/a.JPEG, where 3 is a severity and not class 3.
CLASS_BELOW_TOP = re.compile(r"(?!n\d{8}/)(.+?)/n\d{8}/")


def read_folder(name: str, folder: Path, settings: TableSettings, *, unlabelled: bool = False) -> ImageSet:
    if unlabelled:
        images = ImageSet(name, str(folder.absolute()), _find_some(folder), labels=None)
        if settings.group_column and (manifest := find_manifest(folder)):
            images = _with_groups(images, manifest, settings)
    elif manifest := find_manifest(folder):
        images = read_manifest(name, manifest, settings)
    else:
        _refuse_splits(folder)
        images = read_validation(name, folder) if locate_validation(folder) else _read_subfolders(name, folder)
        if images.labels is None and (table := next(folder.glob("*.csv"), None)):
            logger.info("%s is read without labels. If %s holds them, name that file instead", name, table.name)
    return _recognise(images, folder.absolute())


def find_manifest(folder: Path) -> Path | None:
    files = {path.name.lower(): path for path in folder.glob("[lL]*")}
    return next((files[file] for file in MANIFESTS if file in files), None)


def _with_groups(images: ImageSet, manifest: Path, settings: TableSettings) -> ImageSet:
    """An image that the table does not list has a blank group."""
    unlabelled = settings.model_copy(update={"label_column": settings.label_column or NO_COLUMN})
    listed = read_manifest(images.name, manifest, unlabelled)
    if listed.groups is None:
        return replace(images, why_no_groups=listed.why_no_groups)
    group_of = dict(zip(map(os.path.normpath, listed.paths()), listed.groups, strict=True))
    files = [*map(os.path.normpath, images.paths())]
    if unlisted := [name for name, file in zip(images.ids, files, strict=True) if file not in group_of]:
        warn(f"{manifest} does not list {len(unlisted):,} of the images, whose group is blank: {list_some(unlisted)}")
    return replace(images, groups=[group_of.get(file, "") for file in files])


def _find_some(folder: Path) -> list[str]:
    if ids := find_images(folder):
        return ids
    raise InputError(f"There are no images in {folder}. Name a folder with JPEG, PNG, WebP, TIFF or BMP files.")


def _refuse_splits(folder: Path) -> None:
    splits = [path for path in folder.glob("*/") if path.name.lower() in SPLITS]
    if len(splits) > 1:
        raise InputError(f"{folder} holds several splits. Name one, such as {max(splits)}")


def _read_subfolders(name: str, folder: Path) -> ImageSet:
    ids = _find_some(folder)
    # An archive's own top folder is no class.
    while len(tops := {file.partition("/")[0] for file in ids}) == 1 and all(file.count("/") > 1 for file in ids):
        if CLASS_CODE.fullmatch(top := min(tops)):
            break
        folder, ids = folder / top, [file.partition("/")[2] for file in ids]

    loose = [file for file in ids if "/" not in file]
    if len(loose) == len(ids):
        return ImageSet(name, str(folder.absolute()), ids, labels=None)
    if loose:
        raise InputError(
            f"{folder} has images both in subfolders and beside them, such as {loose[0]}. "
            "Move those into a class folder, or list the images in a labels.csv."
        )
    _refuse_splits(folder)
    if deeper := next(filter(None, map(CLASS_BELOW_TOP.match, ids)), None):
        raise InputError(
            f"The class folders of {folder} lie deeper. Name one that holds them, such as {folder / deeper[1]}"
        )
    labels = [file.partition("/")[0] for file in ids]
    return ImageSet(name, str(folder.absolute()), ids, labels, labelled_by_folder=True)


def _recognise(images: ImageSet, folder: Path) -> ImageSet:
    """Treat ImageNet-C, -R and -A as the catalogue does when they are named by their path."""
    *_, corruption, severity = "", *folder.parts
    if corruption in CORRUPTIONS and severity in SEVERITIES:
        framed = all(map(VALIDATION_NAME.search, images.ids))
        return replace(images, corruption=corruption, severity=int(severity), framed=framed)
    labels = set(images.labels or ())
    for letter in "ra":
        kept = subset_classes(letter)
        is_named = f"imagenet-{letter}" in (folder.name.lower(), Path(images.root).name.lower())
        if labels == set(kept) or (is_named and labels and labels <= set(kept)):
            logger.info("%s has ImageNet-%s's classes: predicting among those 200", images.name, letter.upper())
            return replace(images, kept_classes=kept)
    return images
