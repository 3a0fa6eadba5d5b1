"""ImageNet's validation set, and the shifted sets that share its classes."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

from eacp.data.catalogue.dataset import Dataset, first_holding
from eacp.data.corruptions import CATEGORIES, SEVERITIES
from eacp.data.download.archive import Archive
from eacp.data.imagenet_classes import subset_classes
from eacp.data.imagenet_layouts import locate_validation, read_class_folders, read_validation
from eacp.data.imageset import ImageSet

IMAGENET_TERMS = "ImageNet's terms: non-commercial research"
WORDNET_FOLDER = "n[0-9]*/"
HUB = "https://huggingface.co/datasets"
ZENODO = "https://zenodo.org/records/2235448/files"
SEEN_IN_TRAINING = "are mostly ImageNet training images, so a pretrained model's threshold will be too optimistic"
# The size and the checksum of each archive.
VERSION_TWO = {
    "matched-frequency": (1_264_079_360, "f0c37fdf925916b19ea1323cd9a2208cdb6959ba2c32eef2a7fc393835c9ca7c"),
    "threshold0.7": (1_249_906_176, "32142bfe998f9cfa4141be691f6a80eeb1e27b24bd532a668eb08c26d98897a2"),
    "top-images": (1_245_927_936, "85e4ace30f3f0d660152062254b8759dda66267b27f7ec0fd8d5768f1073a04b"),
}
SUBSETS = {
    "r": (2_191_079_936, "18c6bf493b39a0d975d48e587437f562caab9c52ae6327dcfa9dd8eb54aa1b52"),
    "a": (687_552_512, "3bb3632277e6ba6392ea64c02ddbf4dd2266c9caffd6bc09c9656d28f012589e"),
}
SKETCH = (7_593_573_012, "4d3ce6b82a7c48aabf14aeac105eb533e75707f152cc858f55bfc022031a72ed")
IMAGENETTE = (341_663_724, "3df6f0d01a2c9592104656642f5e78a3")
CORRUPTED = {
    "noise": (22_565_673_785, "e80562d7f6c3f8834afb1ecf27252745"),
    "blur": (7_112_704_951, "2d8e81fdd8e07fef67b9334fa635e45c"),
    "weather": (12_797_438_995, "33ffea4db4d93fe4a428c40a6ce0c25d"),
    "digital": (7_757_510_705, "89157860d7b10d5797849337ca2e5c03"),
    "extra": (15_789_490_144, "d492dfba5fc162d8ec2c3cd8ee672984"),
}


def _archive(url: str, size: int, checksum: str, *, size_is_exact: bool = True) -> Archive:
    sha256, md5 = (checksum, None) if len(checksum) == 64 else (None, checksum)
    return Archive(url.rpartition("/")[2].partition("?")[0], (url,), size, size_is_exact, sha256, md5)


def _reader(**marks: Any) -> Callable[[str, Path, str], ImageSet]:
    return lambda name, folder, part: replace(read_class_folders(name, folder), **marks)


def _read_corrupted(name: str, folder: Path, part: str) -> ImageSet:
    corruption, severity = part.split("/")
    return replace(read_class_folders(name, folder), corruption=corruption, severity=int(severity), framed=True)


def _version_two(name: str, variant: str) -> Dataset:
    summary, terms = f"ImageNet-V2, {variant}: new photos of the same classes", "MIT; the photos are their owners'"
    names = (f"imagenetv2-{variant}-format-val", f"imagenetv2-{variant}")
    archive = _archive(f"{HUB}/vaishaal/ImageNetV2/resolve/main/{names[1]}.tar.gz", *VERSION_TWO[variant])
    locate = first_holding("[0-9]*/", names[0], f"*/{names[0]}", "")
    return Dataset(name, summary, terms, {"": 10_000}, locate, _reader(), {"": archive}, other_names=names)


def _subset(letter: str, summary: str, count: int) -> Dataset:
    def read(typed: str, folder: Path, part: str) -> ImageSet:
        return replace(read_class_folders(typed, folder), kept_classes=subset_classes(letter))

    name = f"imagenet-{letter}"
    archive = _archive(f"https://people.eecs.berkeley.edu/~hendrycks/{name}.tar", *SUBSETS[letter])
    locate = first_holding(WORDNET_FOLDER, name, f"*/{name}", "")
    return Dataset(name, summary, "web images, their owners'", {"": count}, locate, read, {"": archive})


# The sizes are second-hand, so only the checksum judges a download.
_CORRUPTED = {
    f"{corruption}/{severity}": _archive(f"{ZENODO}/{category}.tar?download=1", *facts, size_is_exact=False)
    for category, facts in CORRUPTED.items()
    for corruption, severity in product(CATEGORIES[category], SEVERITIES)
}
_IMAGENETTE = _archive("https://s3.amazonaws.com/fast-ai-imageclas/imagenette2-320.tgz", *IMAGENETTE)

DATASETS = (
    Dataset(
        "imagenet",
        "the ILSVRC 2012 validation set",
        IMAGENET_TERMS,
        {"": 50_000},
        lambda root, part: locate_validation(root),
        lambda name, folder, part: read_validation(name, folder),
        {"": Archive("ILSVRC2012_img_val.tar", (), 6_744_924_160, size_is_exact=False)},
        other_names=("imagenet-val", "imagenet-1k", "ilsvrc2012", "imagenet-object-localization-challenge"),
        instructions="Sign in at https://image-net.org/download-images, accept the terms, and put "
        "ILSVRC2012_img_val.tar and ILSVRC2012_devkit_t12.tar.gz in {folder}",
    ),
    _version_two("imagenet-v2", "matched-frequency"),
    _version_two("imagenet-v2-threshold", "threshold0.7"),
    _version_two("imagenet-v2-top", "top-images"),
    _subset("r", "art and other renditions, 200 classes", 30_000),
    _subset("a", "photos that fool ResNet-50, 200 classes", 7_500),
    Dataset(
        "imagenet-sketch",
        "sketches of the 1,000 classes",
        "web images, their owners'",
        {"": 50_889},
        first_holding(WORDNET_FOLDER, "sketch", "*/sketch", ""),
        _reader(),
        {"": _archive(f"{HUB}/songweig/imagenet_sketch/resolve/main/data/ImageNet-Sketch.zip", *SKETCH)},
        other_names=("sketch",),
    ),
    Dataset(
        "imagenet-c",
        "the validation set, corrupted: imagenet-c/CORRUPTION/SEVERITY",
        IMAGENET_TERMS,
        dict.fromkeys(_CORRUPTED, 50_000),
        first_holding(WORDNET_FOLDER, "{part}", "*/{part}"),
        _read_corrupted,
        _CORRUPTED,
    ),
    Dataset(
        "imagenette",
        "10 easy classes: /val (default), /train",
        IMAGENET_TERMS,
        {"val": 3_925, "train": 9_469},
        first_holding(WORDNET_FOLDER, "{part}", "imagenette2*/{part}", "*/imagenette2*/{part}"),
        _reader(calibration_caution=SEEN_IN_TRAINING),
        {"val": _IMAGENETTE, "train": _IMAGENETTE},
        default="val",
        other_names=("imagenette2", "imagenette2-320", "imagenette2-160"),
    ),
)
