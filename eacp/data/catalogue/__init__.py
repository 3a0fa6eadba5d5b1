"""The public data sets that can be named. A new one is one entry."""

from pathlib import Path

from eacp.data.catalogue import imagenet, wilds
from eacp.data.catalogue.entry import Dataset, Part
from eacp.data.patterns import select
from eacp.errors import InputError, list_some, suggest

CATALOGUE: dict[str, Dataset] = {dataset.name: dataset for dataset in (*imagenet.DATASETS, *wilds.DATASETS)}


def find_parts(name: str) -> list[Part]:
    """The parts that a name such as ``imagenet-c/*_noise/1-3`` stands for; none if it is a path."""
    family, _, pattern = name.lower().rstrip("/").partition("/")
    dataset = CATALOGUE.get("imagenet" if family == "imagenet-val" else family)
    if dataset is None:
        return []
    parts = {part: part.split("/") for part in dataset.counts}
    for depth, step in enumerate((pattern or dataset.default).split("/")):
        chosen = select(step, [steps[depth] for steps in parts.values() if depth < len(steps)])
        parts = {part: steps for part, steps in parts.items() if steps[depth : depth + 1] and steps[depth] in chosen}
    if parts or Path(name).exists():
        return [Part(dataset, part) for part in parts]
    known = [str(Part(dataset, part)) for part in dataset.counts]
    hint = suggest(name, known, f"Its parts are {list_some(known)}.")
    raise InputError(f"The data set {dataset.name} has no part '{pattern}'. {hint}")
