"""A model's classes, and the ways in which people spell them."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

Key = TypeVar("Key")
WHOLE_NUMBER = re.compile(r"\+?[0-9]{1,9}([.,]0*)?|[0-9]([.,][0-9]+)?[eE]\+?0*[0-8]")


@dataclass(frozen=True)
class Classes:
    count: int
    names: list[str] | None = None
    """Each may list synonyms, with commas between them, as ImageNet's do."""
    wordnet_ids: list[str] | None = None

    @cached_property
    def short_names(self) -> list[str]:
        """To show. ImageNet's lose their synonyms; a user's stay whole."""
        if not self.names:
            return [str(index) for index in range(self.count)]
        return [name.partition(",")[0] for name in self.names] if self.wordnet_ids else self.names

    def matches(self, label: str, *, numbers_are_names: bool) -> list[int]:
        if (number := whole_number(label)) is not None:
            if numbers_are_names:
                return self._exact.get(label) or self._numbered.get(number, [])
            return [number] if number < self.count else []
        if label in self._exact:
            return self._exact[label]
        if (prefixed := re.match(r"(n\d{8})[\W_]", label)) and prefixed[1] in self._exact:
            return self._exact[prefixed[1]]
        if whole := self._whole.get(_simplify(label)):
            # ImageNet's 'cardigan' is a garment, but 'Cardigan' is also one name of a dog.
            return sorted({*whole, *(self._exact_synonyms.get(label, []) if label != label.lower() else [])})
        return self._synonyms.get(_simplify(label), [])

    @cached_property
    def are_numbers(self) -> bool:
        """If so, a number is always a name: judging by the labels at hand could read two data sets differently."""
        return 2 * sum(whole_number(name) is not None for name in self.names or ()) > self.count

    @cached_property
    def _exact(self) -> dict[str, list[int]]:
        return group([(name, i) for names in (self.names, self.wordnet_ids) for i, name in enumerate(names or [])])

    @cached_property
    def _numbered(self) -> dict[int | None, list[int]]:
        return group([(whole_number(name), i) for i, name in enumerate(self.names or [])])

    @cached_property
    def _whole(self) -> dict[str, list[int]]:
        return group([(_simplify(name), i) for name, indices in self._exact.items() for i in indices])

    @cached_property
    def _exact_synonyms(self) -> dict[str, list[int]]:
        return group([(part.strip(), i) for i, name in enumerate(self.names or []) for part in name.split(",")])

    @cached_property
    def _synonyms(self) -> dict[str, list[int]]:
        return group([(_simplify(part), i) for part, indices in self._exact_synonyms.items() for i in indices])


def whole_number(label: str) -> int | None:
    """The value of 3, 003, 3.0, 3,0 or 3.0e+00."""
    if not WHOLE_NUMBER.fullmatch(label):
        return None
    value = float(label.replace(",", "."))
    return int(value) if value.is_integer() else None


def _simplify(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").replace("-", " ").split())


def group(pairs: list[tuple[Key, int]]) -> dict[Key, list[int]]:
    groups = defaultdict(list)
    for name, index in dict.fromkeys(pairs):
        groups[name].append(index)
    return dict(groups)
