"""ImageNet's classes, from the lists that timm ships, and folders that are named after them."""

import importlib.metadata
from functools import cache
from pathlib import Path

from eacp.conformal.classes import Classes, Name
from eacp.data.images import find_images
from eacp.data.imageset import ImageSet
from eacp.errors import InputError


@cache
def imagenet_classes() -> Classes:
    wordnet_ids = _lines("imagenet_synsets.txt")
    lemmas = dict(line.split("\t") for line in _lines("imagenet_synset_to_lemma.txt"))
    return Classes(len(wordnet_ids), [lemmas[wordnet_id] for wordnet_id in wordnet_ids], wordnet_ids)


def classes_named(count: int, names: list[Name] | None) -> Classes:
    """ImageNet's names bring their WordNet ids along. A mere numbering names nothing."""
    if count == 1000 and names == imagenet_classes().names:
        return imagenet_classes()
    return Classes.of(count, None if names == list(range(count)) else names)


def wordnet_id(index: int) -> str:
    return (imagenet_classes().wordnet_ids or [])[index]


def subset_classes(letter: str) -> list[str]:
    """The 200 WordNet ids of ImageNet-R or -A."""
    return _lines(f"imagenet_{letter}_synsets.txt")


def read_class_folders(name: str, folder: Path) -> ImageSet:
    """Folders named by WordNet id, or by index as in ImageNet-V2. The labels are WordNet ids either way."""
    ids = [file for file in find_images(folder) if "/" in file]
    if not ids:
        raise InputError(f"There are no images in the class folders of {folder}. Check that the copy is whole.")
    names = (file.partition("/")[0] for file in ids)
    labels = [wordnet_id(int(label)) if label.isdecimal() and int(label) < 1000 else label for label in names]
    return ImageSet(name, str(folder.absolute()), ids, labels)


def _lines(name: str) -> list[str]:
    # Read from its folder, as importing timm takes seconds.
    path = importlib.metadata.distribution("timm").locate_file(f"timm/data/_info/{name}")
    return Path(str(path)).read_text(encoding="utf-8").strip().splitlines()
