"""The Hugging Face layout: Parquet files that hold the encoded images."""

import logging
import re
from pathlib import Path

from eacp.data.download.disk import free_bytes, locked, require_space, staged
from eacp.data.imagenet import imagenet_classes
from eacp.data.images import find_images
from eacp.data.imageset import ImageSet
from eacp.errors import InputError, explain
from eacp.store.files import key_of
from eacp.store.home import data_folder
from eacp.store.index import stamp_of

logger = logging.getLogger(__name__)

WORDNET_SUFFIX = re.compile(r"_(n\d{8})\.\w+$")


def parquet_files(root: Path) -> list[Path]:
    """The validation split's files; some copies of it alone are called 'train'."""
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
            require_space(f"unpack {name}", sum(file.stat().st_size for file in files), folder, free_bytes(folder))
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
