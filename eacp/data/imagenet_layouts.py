"""The layouts in which people keep ImageNet's images: class folders, Kaggle's, the devkit's and Hugging Face's."""

import io
import logging
import re
import tarfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from eacp.data.download.unpacking import unpack
from eacp.data.imagenet_classes import imagenet_classes
from eacp.data.images import find_images
from eacp.data.imageset import ImageSet
from eacp.data.listing import VALIDATION_NAME
from eacp.data.manifests import read_manifest
from eacp.data.tables.finder import KAGGLE_IMAGES
from eacp.errors import InputError, explain
from eacp.store.files import locked, require_space, staged
from eacp.store.index import key_of, stamp_of
from eacp.store.places import data_folder

logger = logging.getLogger(__name__)

KAGGLE_TABLE = "LOC_val_solution.csv"
SUBFOLDERS = ("val", "validation", "ILSVRC2012_img_val", KAGGLE_IMAGES, "")
NAME_WITH_CLASS = re.compile(r"ILSVRC2012_val_\d{8}_(n\d{8})\.\w+")

DEVKIT, IMAGES_TAR = "ILSVRC2012_devkit_t12", "ILSVRC2012_img_val.tar"
TRUTH, META = "data/ILSVRC2012_validation_ground_truth.txt", "data/meta.mat"
WORDNET_SUFFIX = re.compile(r"_(n\d{8})\.\w+$")


def read_class_folders(name: str, folder: Path) -> ImageSet:
    """Folders named by WordNet id, or by index as in ImageNet-V2. The labels are WordNet ids either way."""
    ids = [file for file in find_images(folder) if "/" in file]
    if not ids:
        raise InputError(f"There are no images in the class folders of {folder}. Check that the copy is whole.")
    names = (file.partition("/")[0] for file in ids)
    wordnet_ids = imagenet_classes().wordnet_ids or []
    labels = [wordnet_ids[int(label)] if label.isdecimal() and int(label) < 1000 else label for label in names]
    return ImageSet(name, str(folder.absolute()), ids, labels)


def locate_validation(root: Path) -> Path | None:
    return root if _choose_reader(root) else None


def read_validation(name: str, root: Path) -> ImageSet:
    if not (reader := _choose_reader(root)):
        raise InputError(f"{root} no longer holds ImageNet's validation set. Check the folder.")
    return reader(name)


def _choose_reader(root: Path) -> Callable[[str], ImageSet] | None:
    for folder in (root / subfolder for subfolder in SUBFOLDERS):
        # The first class folder tells; the training set's has other file names.
        classes = next(folder.glob("n[0-9]*/"), None)
        if classes and (folder != root or any(classes.glob("ILSVRC2012_val_*"))):
            return partial(read_class_folders, folder=folder)
        first = next(folder.glob("ILSVRC2012_val_*"), None)
        if first and NAME_WITH_CLASS.fullmatch(first.name):
            return partial(_read_named_files, folder=folder)
    if (root / KAGGLE_TABLE).is_file() and (root / KAGGLE_IMAGES).is_dir():
        return partial(read_manifest, path=root / KAGGLE_TABLE, image_folder=root / KAGGLE_IMAGES)
    # The images are a folder or their tar. So is the devkit, which may lie beside the root.
    images = [root / folder for folder in SUBFOLDERS if any((root / folder).glob("ILSVRC2012_val_*"))]
    images += root.glob(IMAGES_TAR)
    devkits = (folder / name for folder in (root, root.absolute().parent) for name in (DEVKIT, f"{DEVKIT}.tar.gz"))
    if images and (devkit := next(filter(Path.exists, devkits), None)):
        return partial(_read_with_devkit, images=images[0], devkit=devkit)
    return partial(read_parquet_images, files=files) if (files := parquet_files(root)) else None


def _read_named_files(name: str, folder: Path) -> ImageSet:
    ids = find_images(folder)
    if odd := next((file for file in ids if not NAME_WITH_CLASS.fullmatch(file)), None):
        raise InputError(f"{folder / odd} lacks the WordNet id in the others' names. Move it.")
    return ImageSet(name, str(folder.absolute()), ids, [NAME_WITH_CLASS.sub(r"\1", file) for file in ids])


def _read_with_devkit(name: str, images: Path, devkit: Path) -> ImageSet:
    """As ImageNet publishes them: numbered images, and a devkit with their labels."""
    truth = _ground_truth(devkit)
    if images.is_file():
        # Never beside the user's copy, which may be read-only.
        unpack(images, unpacked := data_folder() / "unpacked" / key_of(stamp_of(images)))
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


def parquet_files(root: Path) -> list[Path]:
    """The validation split's files in Hugging Face's layout; some copies of it alone are called 'train'."""
    files = [*root.glob("data/*.parquet"), *root.glob("*.parquet")]
    for split in ("validation", "val", "train"):
        if chosen := sorted(file for file in files if file.name.startswith(f"{split}-")):
            return chosen if holds_images(chosen[0]) and (split != "train" or len(chosen) == len(files)) else []
    return []


def holds_images(path: Path) -> bool:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        schema = pq.read_schema(path)
    except (OSError, pa.ArrowException):
        return False
    return {"image", "label"} <= set(schema.names) and pa.types.is_struct(schema.field("image").type)


def read_parquet_images(name: str, files: list[Path]) -> ImageSet:
    """Writes the images out once, as a shuffled pass would read a whole row group for each."""
    folder = data_folder() / "unpacked" / key_of([stamp_of(file) for file in files])
    with locked(folder):
        if not folder.exists():
            require_space(f"unpack {name}", sum(file.stat().st_size for file in files), folder)
            logger.info("Unpacking the images of %s, once, into %s", name, folder)
            with staged(folder) as staging:
                staging.mkdir()
                for number, file in enumerate(files):
                    _write_out(file, number, staging)
    ids = find_images(folder)
    if not ids:
        raise InputError(f"{files[0]} holds no images. Check that the copy is whole.")
    labels = [file.partition("/")[0] for file in ids]
    return ImageSet(name, str(folder), ids, None if set(labels) == {"-1"} else labels)


def _write_out(file: Path, number: int, folder: Path) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    indices = {wordnet_id: index for index, wordnet_id in enumerate(imagenet_classes().wordnet_ids or [])}
    try:
        batches = pq.ParquetFile(file).iter_batches(64, columns=["image", "label"])
        for position, row in enumerate(row for batch in batches for row in batch.to_pylist()):
            # The stored name is only a hint, and is never trusted as a path.
            stored, label = re.sub(r"[^\w.-]", "_", row["image"].get("path") or "")[-100:], int(row["label"])
            if (named := WORDNET_SUFFIX.search(stored)) and indices.get(named[1]) != label:
                raise InputError(
                    f"{file}, row {position + 1}: the label {label} is not the class in the name {stored}. "
                    "This copy numbers its classes in another way: use the official one."
                )
            target = folder / str(named[1] if named else label) / f"{number:03}-{position:06}-{Path(stored).stem}.jpeg"
            target.parent.mkdir(exist_ok=True)
            target.write_bytes(row["image"]["bytes"])
    except (pa.ArrowException, KeyError, TypeError) as error:
        raise InputError(f"Cannot read the images in {file} ({explain(error)}). Download it again.") from error
