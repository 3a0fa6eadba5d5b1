"""Turn labels as users write them into a model's class indices."""

import re
import unicodedata
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from eacp.data.listing import Listing
from eacp.errors import InputError, list_some, suggest

Key = TypeVar("Key")
SHOWN_OF_A_KIND = 3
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
        return _group([(name, i) for names in (self.names, self.wordnet_ids) for i, name in enumerate(names or [])])

    @cached_property
    def _numbered(self) -> dict[int | None, list[int]]:
        return _group([(whole_number(name), i) for i, name in enumerate(self.names or [])])

    @cached_property
    def _whole(self) -> dict[str, list[int]]:
        return _group([(_simplify(name), i) for name, indices in self._exact.items() for i in indices])

    @cached_property
    def _exact_synonyms(self) -> dict[str, list[int]]:
        return _group([(part.strip(), i) for i, name in enumerate(self.names or []) for part in name.split(",")])

    @cached_property
    def _synonyms(self) -> dict[str, list[int]]:
        return _group([(_simplify(part), i) for part, indices in self._exact_synonyms.items() for i in indices])


def whole_number(label: str) -> int | None:
    """The value of 3, 003, 3.0, 3,0 or 3.0e+00."""
    if not WHOLE_NUMBER.fullmatch(label):
        return None
    value = float(label.replace(",", "."))
    return int(value) if value.is_integer() else None


def class_indices(listing: Listing, classes: Classes) -> list[int] | None:
    """The label of each example, or None if there are no labels. All faults are raised together."""
    if listing.labels is None:
        refuse_faults(listing)
        return None
    distinct = [label for label in dict.fromkeys(listing.labels) if label]
    numbers = {number for label in distinct if (number := whole_number(label)) is not None}
    numbers_are_names = classes.are_numbers or numbers <= classes._numbered.keys()
    found = {label: classes.matches(label, numbers_are_names=numbers_are_names) for label in distinct}
    if listing.labelled_by_folder and not any(found.values()):
        refuse_faults(listing)
        return None

    unknown = {label: "is no class of the model" for label, indices in found.items() if not indices}
    ambiguous = {
        label: f"could be class {' or '.join(map(str, indices))}"
        for label, indices in found.items()
        if len(indices) > 1
    }
    if not unknown and not ambiguous:
        refuse_faults(listing)
        return [found[label][0] for label in listing.labels]

    faults = _table_faults(listing) + [_describe(listing, kind) for kind in (unknown, ambiguous) if kind]
    remedy = f"Use an index from 0 to {classes.count - 1}" + (
        ", or a class's own name" if classes.names else ", or list the model's classes in a model file"
    )
    if classes.are_numbers:
        remedy = "The model's class names are numbers, so use those, not indices"
    if listing.row_numbers and len(unknown) == len(distinct):
        remedy += ", or name another column with --label-column"
    hint = _hint(next(iter(unknown), ""), numbers, classes)
    raise InputError(" ".join(f"{listing.name}: {'; '.join(faults)}. {hint} {remedy}.".split()))


def refuse_faults(listing: Listing) -> None:
    """Raise what is wrong with a table, whatever the model."""
    if faults := _table_faults(listing):
        raise InputError(" ".join(f"{listing.name}: {'; '.join(faults)}. Correct or remove those rows.".split()))


def _table_faults(listing: Listing) -> list[str]:
    blank = [_place(listing, row) for row, label in enumerate(listing.labels or []) if not label]
    return listing.faults + ([f"no label in {list_some(blank, SHOWN_OF_A_KIND)}"] if blank else [])


def _describe(listing: Listing, causes: dict[str, str]) -> str:
    rows = _group([(label, row) for row, label in enumerate(listing.labels or []) if label in causes])
    faults = []
    for label, cause in causes.items():
        places = list_some([_place(listing, row) for row in rows[label]], 1)
        faults.append(f"label '{label[:80]}' {cause}" + ("" if listing.labelled_by_folder else f" ({places})"))
    return list_some(faults, SHOWN_OF_A_KIND)


def _place(listing: Listing, row: int) -> str:
    return f"row {listing.row_numbers[row]}" if listing.row_numbers else f"example {listing.ids[row]}"


def _hint(unknown: str, numbers: set[int], classes: Classes) -> str:
    if numbers and not classes.are_numbers and min(numbers) >= 1 and max(numbers) == classes.count:
        return "The labels seem to count from 1: if so, subtract 1 from all of them."
    return suggest(unknown, classes._synonyms) if unknown and whole_number(unknown) is None else ""


def _simplify(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").replace("-", " ").split())


def _group(pairs: list[tuple[Key, int]]) -> dict[Key, list[int]]:
    groups = defaultdict(list)
    for name, index in dict.fromkeys(pairs):
        groups[name].append(index)
    return dict(groups)
