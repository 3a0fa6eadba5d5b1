"""ImageNet's validation set, and the shifted sets that share its classes."""

from dataclasses import replace
from pathlib import Path

from eacp.data.catalogue.dataset import Dataset, first_holding
from eacp.data.corruptions import CATEGORIES, SEVERITIES
from eacp.data.download.archive import Archive
from eacp.data.imagenet_classes import subset_classes
from eacp.data.imagenet_layouts import locate_validation, read_class_folders, read_validation
from eacp.data.imageset import ImageSet

IMAGENET_TERMS = "ImageNet's terms: non-commercial research"
WORDNET_FOLDER = "n[0-9]*/"
HUB = "https://huggingface.co/datasets"


def _read_whole(name: str, folder: Path, part: str) -> ImageSet:
    return read_class_folders(name, folder)


def _read_corrupted(name: str, folder: Path, part: str) -> ImageSet:
    corruption, severity = part.split("/")
    return replace(read_class_folders(name, folder), corruption=corruption, severity=int(severity), framed=True)


def _read_imagenette(name: str, folder: Path, part: str) -> ImageSet:
    caution = "are mostly ImageNet training images, so a pretrained model's threshold will be too optimistic"
    return replace(read_class_folders(name, folder), calibration_caution=caution)


def _version_two(name: str, variant: str, size: int, sha256: str) -> Dataset:
    file, top = f"imagenetv2-{variant}.tar.gz", f"imagenetv2-{variant}-format-val"
    return Dataset(
        name,
        f"ImageNet-V2, {variant}: new photos of the same classes",
        "MIT; the photos are their owners'",
        {"": 10_000},
        first_holding("[0-9]*/", top, f"*/{top}", ""),
        _read_whole,
        {"": Archive(file, (f"{HUB}/vaishaal/ImageNetV2/resolve/main/{file}",), size, sha256=sha256)},
        other_names=(top, f"imagenetv2-{variant}"),
    )


def _subset(letter: str, summary: str, count: int, size: int, sha256: str) -> Dataset:
    name = f"imagenet-{letter}"

    def read(typed: str, folder: Path, part: str) -> ImageSet:
        return replace(read_class_folders(typed, folder), kept_classes=subset_classes(letter))

    archive = Archive(f"{name}.tar", (f"https://people.eecs.berkeley.edu/~hendrycks/{name}.tar",), size, sha256=sha256)
    locate = first_holding(WORDNET_FOLDER, name, f"*/{name}", "")
    return Dataset(name, summary, "web images, their owners'", {"": count}, locate, read, {"": archive})


def _corrupted_archive(category: str, size: int, md5: str) -> dict[str, Archive]:
    url = f"https://zenodo.org/records/2235448/files/{category}.tar?download=1"
    # The sizes are second-hand, so only the checksum judges a download.
    archive = Archive(f"{category}.tar", (url,), size, size_is_exact=False, md5=md5)
    return {f"{corruption}/{severity}": archive for corruption in CATEGORIES[category] for severity in SEVERITIES}


_CORRUPTED = {
    **_corrupted_archive("noise", 22_565_673_785, "e80562d7f6c3f8834afb1ecf27252745"),
    **_corrupted_archive("blur", 7_112_704_951, "2d8e81fdd8e07fef67b9334fa635e45c"),
    **_corrupted_archive("weather", 12_797_438_995, "33ffea4db4d93fe4a428c40a6ce0c25d"),
    **_corrupted_archive("digital", 7_757_510_705, "89157860d7b10d5797849337ca2e5c03"),
    **_corrupted_archive("extra", 15_789_490_144, "d492dfba5fc162d8ec2c3cd8ee672984"),
}
_IMAGENETTE = Archive(
    "imagenette2-320.tgz",
    ("https://s3.amazonaws.com/fast-ai-imageclas/imagenette2-320.tgz",),
    341_663_724,
    md5="3df6f0d01a2c9592104656642f5e78a3",
)
_SKETCH = Archive(
    "ImageNet-Sketch.zip",
    (f"{HUB}/songweig/imagenet_sketch/resolve/main/data/ImageNet-Sketch.zip",),
    7_593_573_012,
    sha256="4d3ce6b82a7c48aabf14aeac105eb533e75707f152cc858f55bfc022031a72ed",
)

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
    _version_two(
        "imagenet-v2",
        "matched-frequency",
        1_264_079_360,
        "f0c37fdf925916b19ea1323cd9a2208cdb6959ba2c32eef2a7fc393835c9ca7c",
    ),
    _version_two(
        "imagenet-v2-threshold",
        "threshold0.7",
        1_249_906_176,
        "32142bfe998f9cfa4141be691f6a80eeb1e27b24bd532a668eb08c26d98897a2",
    ),
    _version_two(
        "imagenet-v2-top",
        "top-images",
        1_245_927_936,
        "85e4ace30f3f0d660152062254b8759dda66267b27f7ec0fd8d5768f1073a04b",
    ),
    _subset(
        "r",
        "art and other renditions, 200 classes",
        30_000,
        2_191_079_936,
        "18c6bf493b39a0d975d48e587437f562caab9c52ae6327dcfa9dd8eb54aa1b52",
    ),
    _subset(
        "a",
        "photos that fool ResNet-50, 200 classes",
        7_500,
        687_552_512,
        "3bb3632277e6ba6392ea64c02ddbf4dd2266c9caffd6bc09c9656d28f012589e",
    ),
    Dataset(
        "imagenet-sketch",
        "sketches of the 1,000 classes",
        "web images, their owners'",
        {"": 50_889},
        first_holding(WORDNET_FOLDER, "sketch", "*/sketch", ""),
        _read_whole,
        {"": _SKETCH},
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
        _read_imagenette,
        {"val": _IMAGENETTE, "train": _IMAGENETTE},
        default="val",
        other_names=("imagenette2", "imagenette2-320", "imagenette2-160"),
    ),
)
