"""Work out how a folder of images is labelled."""

from dataclasses import replace
from pathlib import Path

from eacp.data.images import find_images
from eacp.data.imageset import ImageSet
from eacp.data.manifests import read_manifest
from eacp.errors import InputError, suggest_path

CORRUPTIONS = (
    *("gaussian_noise", "shot_noise", "impulse_noise"),
    *("defocus_blur", "glass_blur", "motion_blur", "zoom_blur"),
    *("snow", "frost", "fog", "brightness"),
    *("contrast", "elastic_transform", "pixelate", "jpeg_compression"),
    *("speckle_noise", "gaussian_blur", "spatter", "saturate"),
)


def find_folder(location: str) -> Path:
    folder = Path(location).expanduser()
    if not folder.exists():
        raise InputError(f"There is no folder {folder}. {suggest_path(folder)}")
    if not folder.is_dir():
        raise InputError(f"{folder} is a file. Name the folder that holds the images.")
    return folder


def list_images(name: str, location: str) -> ImageSet:
    folder = find_folder(location)
    manifest = next((path for path in folder.glob("*") if path.name.lower() == "labels.csv"), None)
    images = read_manifest(name, manifest) if manifest else _read_folder(name, folder)

    *_, corruption, severity = "", *folder.absolute().parts
    if corruption in CORRUPTIONS and severity in set("12345"):
        return replace(images, corruption=corruption, severity=int(severity))
    return images


def _read_folder(name: str, folder: Path) -> ImageSet:
    ids = find_images(folder)
    if not ids:
        raise InputError(f"There are no images in {folder}. Name a folder with JPEG, PNG, WebP, TIFF or BMP files.")
    loose = [file for file in ids if "/" not in file]
    if len(loose) == len(ids):
        return ImageSet(name, str(folder.absolute()), ids, labels=None)
    if loose:
        raise InputError(
            f"{folder} has images both in subfolders and beside them, such as {loose[0]}. "
            "Move those into a class folder, or list the images in a labels.csv."
        )
    labels = [file.partition("/")[0] for file in ids]
    return ImageSet(name, str(folder.absolute()), ids, labels, labelled_by_folder=True)
