"""The layout in which ImageNet publishes its validation set: numbered images, and a devkit with their labels."""

import io
import tarfile
from collections.abc import Sequence
from pathlib import Path

from eacp.data.images import find_images
from eacp.data.imageset import ImageSet
from eacp.data.listing import VALIDATION_NAME
from eacp.errors import InputError, explain
from eacp.store.files import key_of
from eacp.store.home import data_folder
from eacp.store.index import stamp_of

DEVKIT, IMAGES_TAR = "ILSVRC2012_devkit_t12", "ILSVRC2012_img_val.tar"
TRUTH, META = "data/ILSVRC2012_validation_ground_truth.txt", "data/meta.mat"


def locate_with_devkit(root: Path, subfolders: Sequence[str]) -> tuple[Path, Path] | None:
    """The images (a folder, or their tar) and the devkit (likewise), which may lie beside the root."""
    images = [root / folder for folder in subfolders if any((root / folder).glob("ILSVRC2012_val_*"))]
    images += root.glob(IMAGES_TAR)
    places = (folder / name for folder in (root, root.absolute().parent) for name in (DEVKIT, f"{DEVKIT}.tar.gz"))
    devkit = next((place for place in places if place.exists()), None)
    return (images[0], devkit) if images and devkit else None


def read_with_devkit(name: str, images: Path, devkit: Path) -> ImageSet:
    truth = _ground_truth(devkit)
    if images.is_file():
        from eacp.data.download.unpacking import unpack

        # Never beside the user's copy, which may be read-only.
        unpacked = data_folder() / "unpacked" / key_of(stamp_of(images))
        unpack(images, unpacked)
        images = unpacked
    numbers = {file: int(found[1]) for file in find_images(images) if (found := VALIDATION_NAME.match(file))}
    if not numbers or not set(numbers.values()) <= set(range(1, len(truth) + 1)):
        raise InputError(f"The {len(truth):,} labels in {devkit} do not match the images in {images}. Check both.")
    return ImageSet(name, str(images.absolute()), list(numbers), [truth[number - 1] for number in numbers.values()])


def _ground_truth(devkit: Path) -> list[str]:
    """Each image's WordNet id. The devkit's own class numbers are not the models', nor those plus one."""
    from scipy.io import loadmat

    try:
        truth, meta = (_read_member(devkit, member) for member in (TRUTH, META))
        synsets = loadmat(io.BytesIO(meta), squeeze_me=True)["synsets"]
        wordnet_ids = {int(record[0]): str(record[1]) for record in synsets if int(record[4]) == 0}
        return [wordnet_ids[int(number)] for number in truth.split()]
    except Exception as error:  # tar, gzip and MATLAB files each fail in their own way
        raise InputError(f"Cannot read the devkit {devkit} ({explain(error)}). Download it again.") from error


def _read_member(devkit: Path, member: str) -> bytes:
    if devkit.is_dir():
        return (devkit / member).read_bytes()
    with tarfile.open(devkit) as archive:
        file = archive.extractfile(f"{DEVKIT}/{member}")
        return file.read() if file else b""
