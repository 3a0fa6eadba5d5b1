"""ImageNet's classes, from the lists that timm ships."""

import importlib.metadata
from functools import cache
from pathlib import Path

from eacp.conformal.classes.names import Classes, Name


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


def subset_classes(letter: str) -> list[str]:
    """The 200 WordNet ids of ImageNet-R or -A."""
    return _lines(f"imagenet_{letter}_synsets.txt")


def _lines(name: str) -> list[str]:
    # Read from its folder, as importing timm takes seconds.
    path = importlib.metadata.distribution("timm").locate_file(f"timm/data/_info/{name}")
    return Path(str(path)).read_text(encoding="utf-8").strip().splitlines()
