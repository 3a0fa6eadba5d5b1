"""Turn labels as users write them into a model's class indices."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

from eacp.data.imageset import ImageSet
from eacp.errors import InputError, list_some, suggest


@dataclass(frozen=True)
class Classes:
    count: int
    names: list[str] | None = None
    """Each may list synonyms, with commas between them, as ImageNet's do."""
    wordnet_ids: list[str] | None = None

    def matches(self, label: str, *, numbers_are_names: bool) -> list[int]:
        if re.fullmatch(r"[0-9]{1,9}(\.0*)?", label) and not numbers_are_names:
            return [index] if (index := int(float(label))) < self.count else []
        if label in self._exact:
            return self._exact[label]
        return self._whole.get(_simplify(label)) or self._synonyms.get(_simplify(label), [])

    @cached_property
    def _exact(self) -> dict[str, list[int]]:
        return _group([(name, i) for names in (self.names, self.wordnet_ids) for i, name in enumerate(names or [])])

    @cached_property
    def _whole(self) -> dict[str, list[int]]:
        return _group([(_simplify(name), i) for name, indices in self._exact.items() for i in indices])

    @cached_property
    def _synonyms(self) -> dict[str, list[int]]:
        return _group([(_simplify(part), i) for i, name in enumerate(self.names or []) for part in name.split(",")])


def class_indices(images: ImageSet, classes: Classes) -> list[int] | None:
    """The label of each image, or None if the images have no labels."""
    if images.labels is None:
        return None
    distinct = list(dict.fromkeys(images.labels))
    numbers_are_names = set(distinct) <= set(classes.names or ())
    found = {label: classes.matches(label, numbers_are_names=numbers_are_names) for label in distinct}
    if images.labelled_by_folder and not any(found.values()):
        return None

    faults = []
    for label, indices in found.items():
        if len(indices) > 1:
            faults.append(f"'{label}' could be class {' or '.join(map(str, indices))}")
        elif not indices:
            faults.append(f"'{label}' is no class of the model")
    if faults:
        unknown = next((label for label in distinct if not found[label]), "")
        remedy = f"Use an index from 0 to {classes.count - 1}" + (
            ", or a class's own name." if classes.names else ", or list the model's classes in a model file."
        )
        hint = suggest(unknown, classes._synonyms) if unknown and not unknown.isdigit() else ""
        raise InputError(f"Labels of {images.name}: {list_some(faults)}. {hint} {remedy}".replace("  ", " "))
    return [found[label][0] for label in images.labels]


def _simplify(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").replace("-", " ").split())


def _group(pairs: list[tuple[str, int]]) -> dict[str, list[int]]:
    groups = defaultdict(list)
    for name, index in dict.fromkeys(pairs):
        groups[name].append(index)
    return dict(groups)
