"""ImageNet's classes, from the lists that timm ships."""

import importlib.metadata
from functools import cache
from pathlib import Path

from eacp.data.labels import Classes


@cache
def imagenet_classes() -> Classes:
    wordnet_ids = _lines("imagenet_synsets.txt")
    lemmas = dict(line.split("\t") for line in _lines("imagenet_synset_to_lemma.txt"))
    return Classes(len(wordnet_ids), [lemmas[wordnet_id] for wordnet_id in wordnet_ids], wordnet_ids)


def _lines(name: str) -> list[str]:
    # Read from its folder, as importing timm takes seconds.
    path = importlib.metadata.distribution("timm").locate_file(f"timm/data/_info/{name}")
    return Path(str(path)).read_text(encoding="utf-8").strip().splitlines()
