"""A model's classes, and the ways in which people spell them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import permutations
from typing import Any, TypeVar

from eacp.errors import InputError, list_some, suggest

Key = TypeVar("Key")
Name = str | int | float | bool
# The label of a row that belongs to no class. Unlike -1, it indexes nothing, so code that overlooks it fails aloud.
NO_CLASS = -(2**31)
NONE_OF_THESE = "none of these"
TRUTHS = ("false", "true")
LIST_OF_ONE = re.compile(r"""\[\s*(?:'([^']*)'|"([^"]*)"|(-?\d+))\s*\]""")
WHOLE_NUMBER = re.compile(r"\+?[0-9]{1,9}([.,]0*)?|[0-9]([.,][0-9]+)?[eE]\+?0*[0-8]")
# A minus sign belongs to a number in p_-1, but not in p-1.
TOKEN = re.compile(r"(?:(?<![^\W_])-)?\d+(?:\.\d+)?|[^\W\d_]+|.", re.DOTALL)


@dataclass(frozen=True)
class Classes:
    count: int
    names: list[str] | None = None
    """Each may list synonyms, with commas between them, as ImageNet's do."""
    wordnet_ids: list[str] | None = None
    none_labels: list[str] = field(default_factory=list)
    """The labels that mean "none of these"."""

    @staticmethod
    def of(count: int, names: Sequence[Name] | None, none_labels: Iterable[str] = ()) -> "Classes":
        return Classes(count, None if names is None else list(map(spell, names))).with_none_labels(none_labels)

    def with_none_labels(self, labels: Iterable[str]) -> "Classes":
        """Besides those that it has."""
        added = [label for label in dict.fromkeys(labels) if label not in self.none_labels]
        for label in added:
            if found := replace(self, none_labels=[]).look_up([label])[label]:
                raise InputError(
                    f"The none-label '{label[:80]}' is also the class '{self.short_names[found[0]][:80]}'. "
                    "Give the rows of no class a label that no class has."
                )
        return replace(self, none_labels=self.none_labels + added) if added else self

    def is_none(self, label: str) -> bool:
        if not self.none_labels:
            return False
        return is_among(label, self.none_labels) or (_simplify(label) == NONE_OF_THESE and not self.matches(label))

    @cached_property
    def short_names(self) -> list[str]:
        """To show. ImageNet's lose their synonyms; a user's stay whole."""
        if not self.names:
            return [str(index) for index in range(self.count)]
        return [name.partition(",")[0] for name in self.names] if self.wordnet_ids else self.names

    def look_up(self, labels: Collection[str]) -> dict[str, list[int]]:
        """The classes that each label could be: none, one or several. A none-label is ``[NO_CLASS]``."""
        nones = {label: [NO_CLASS] for label in labels if self.is_none(label)}
        numbers = {number for label in labels if label not in nones and (number := _signed_number(label)) is not None}
        numbers_are_names = self.are_numbers or numbers <= self._numbered.keys()
        found = {label: self.matches(label, numbers_are_names=numbers_are_names) for label in labels}
        if self.count == 2 and not any(map(self.matches, TRUTHS)):
            truths = {label: str(TRUTHS.index(label.lower())) for label in labels if label.lower() in TRUTHS}
            found |= {label: self.matches(bit, numbers_are_names=self.are_numbers) for label, bit in truths.items()}
        return found | nones

    def matches(self, label: str, *, numbers_are_names: bool = True) -> list[int]:
        if (number := _signed_number(label)) is not None:
            if numbers_are_names:
                return self._exact.get(label) or self._numbered.get(number, [])
            return [number] if 0 <= number < self.count else []
        if label in self._exact:
            return self._exact[label]
        if (prefixed := re.match(r"(n\d{8})[\W_]", label)) and prefixed[1] in self._exact:
            return self._exact[prefixed[1]]
        if whole := self._whole.get(_simplify(label)):
            # ImageNet's 'cardigan' is a garment, but 'Cardigan' is also one name of a dog.
            return sorted({*whole, *(self._exact_synonyms.get(label, []) if label != label.lower() else [])})
        return self._synonyms.get(_simplify(label), [])

    def hint(self, unknown: str, labels: Iterable[str]) -> str:
        """A guess at why a label is no class."""
        numbers = {
            number for label in labels if (number := whole_number(label)) is not None and not self.is_none(label)
        }
        if numbers and not self.are_numbers and min(numbers) >= 1 and max(numbers) == self.count:
            return "The labels seem to count from 1: if so, subtract 1 from all of them."
        return suggest(unknown, self._synonyms) if unknown and _signed_number(unknown) is None else ""

    def columns_in(self, names: Sequence[str] | None, subject: str, owner: str, *, by_name: bool) -> list[int] | None:
        """Where each class stands among other columns. None if they are in order, as far as their names show.

        Args:
            by_name: Whether every column must be known. A model's names are not the user's, so they need not be.
        """
        if names is None or list(names) == self.names:
            self._refuse_other_count(names, subject, owner)
            return None
        numbers = numbering(names)
        found = self._identify(names)
        if len(names) == self.count and all(place in indices for place, indices in enumerate(found)):
            return None
        is_plain_count = numbers == list(range(self.count))
        if sorted(found) == [[index] for index in range(self.count)] and (by_name or not is_plain_count):
            return sorted(range(self.count), key=found.__getitem__)
        if is_plain_count:
            return None
        if numbers and not self.names and sorted(numbers) == list(range(self.count)):
            return sorted(range(self.count), key=numbers.__getitem__)
        # A mere numbering on one side and words on the other do not contradict each other.
        is_silent = not any(found) and any(
            self._counts_columns(one) and not numbering(other) for one, other in permutations([names, self.short_names])
        )
        if self.names and ((by_name and not is_silent) or len(names) != self.count):
            raise self._mismatch(names, found, subject, owner)
        self._refuse_other_count(names, subject, owner)
        # Lists of ImageNet's names reuse a few, so a class that is also found in its own place proves nothing.
        moved = [
            place
            for place, indices in enumerate(found)
            if indices and place not in indices and not all(index in found[index] for index in indices)
        ]
        if moved and not all(place in self._synonyms.get(_simplify(names[place]), []) for place in moved):
            raise InputError(
                f"The classes of {subject} are in another order than {owner}'s: {_quote([names[moved[0]]])} is class "
                f"{moved[0]} here and class {found[moved[0]][0]} there. Give all of them {owner}'s names or order."
            )
        if numbers and numbers != sorted(numbers):
            raise InputError(
                f"The classes of {subject} are numbered out of order ({_quote(names)}), and {owner} has no such "
                "names to match them by. Name the classes in both, or drop these names if the order is right."
            )
        return None

    @cached_property
    def are_numbers(self) -> bool:
        """If so, a number is always a name: judging by the labels at hand could read two data sets differently."""
        return 2 * sum(_signed_number(name) is not None for name in self.names or ()) > self.count

    def _counts_columns(self, names: Sequence[str]) -> bool:
        return numbering(names) in ([*range(self.count)], [*range(1, self.count + 1)])

    def _identify(self, names: Sequence[str]) -> list[list[int]]:
        """The classes that each name could be, in the spelling of either side that explains most."""
        ours = [self, Classes(self.count, own_parts(self.names))] if self.names else [self]
        readings = ([side.matches(name) for name in theirs] for side in ours for theirs in (names, own_parts(names)))
        return max(readings, key=lambda found: sum(map(bool, found)))

    def _refuse_other_count(self, names: Sequence[str] | None, subject: str, owner: str) -> None:
        if names is not None and len(names) != self.count:
            raise InputError(
                f"There are {len(names):,} classes in {subject} ({_quote(names)}), but {owner} has {self.count:,}. "
                "Remove any column that is no class, and use the same model for both."
            )

    def _mismatch(self, names: Sequence[str], found: list[list[int]], subject: str, owner: str) -> InputError:
        seen = {index for indices in found for index in indices}
        extra = [name for name, indices in zip(names, found, strict=True) if not indices]
        missing = [name for index, name in enumerate(self.short_names) if index not in seen]
        faults = [f"{owner} has no {_quote(extra)}"] * bool(extra) + [f"{_quote(missing)} cannot be found"] * bool(
            missing
        )
        return InputError(
            f"The classes of {subject} are not {owner}'s: {', and '.join(faults) or 'a name is there twice'}. "
            "Give each class one column, under the same name, and remove any other column of numbers."
        )

    @cached_property
    def _exact(self) -> dict[str, list[int]]:
        return group([(name, i) for names in (self.names, self.wordnet_ids) for i, name in enumerate(names or [])])

    @cached_property
    def _numbered(self) -> dict[int | None, list[int]]:
        return group([(_signed_number(name), i) for i, name in enumerate(self.names or [])])

    @cached_property
    def _whole(self) -> dict[str, list[int]]:
        return group([(_simplify(name), i) for name, indices in self._exact.items() for i in indices])

    @cached_property
    def _exact_synonyms(self) -> dict[str, list[int]]:
        return group([(part.strip(), i) for i, name in enumerate(self.names or []) for part in name.split(",")])

    @cached_property
    def _synonyms(self) -> dict[str, list[int]]:
        return group([(_simplify(part), i) for part, indices in self._exact_synonyms.items() for i in indices])


def names_by_labels(columns: list[str], labels: Collection[str], subject: str) -> list[str] | None:
    """The columns' names as the labels spell them. None if the columns are numbered one way and the labels another."""
    count, own, numbers = len(columns), own_parts(columns), numbering(columns)
    indices = {whole_number(label) for label in labels}
    could_be_indices = bool(labels) and indices <= set(range(count))
    known = [
        sum(bool(each.matches(label)) for label in labels) for each in (Classes(count, columns), Classes(count, own))
    ]
    if known[0] == len(labels):
        return columns
    if numbers and could_be_indices and known[1] < len(labels):
        if numbers != sorted(numbers):
            raise InputError(
                f"The classes of {subject} are numbered out of order ({_quote(columns)}), and not every label is one "
                "of those numbers. Label each row with its column's name."
            )
        return None
    if numbers and could_be_indices and sorted(numbers) == list(range(1, count + 1)):
        raise unclear_start(subject)
    return own if known[1] > known[0] and (numbers or not could_be_indices) else columns


def is_among(label: str, others: Iterable[str]) -> bool:
    """In any spelling: a number by its value, and a name whatever its letter case and spacing."""

    def key(text: str) -> int | str:
        return _simplify(text) or text if (number := _signed_number(text)) is None else number

    return key(label) in map(key, others)


def unclear_start(subject: str) -> InputError:
    return InputError(
        f"The columns of {subject} count from 1 and no label is 0, so the labels may count from 1 too. "
        "Name the calibration's columns exactly as the labels are written, or number both from 0."
    )


def own_parts(names: Sequence[str]) -> list[str]:
    """The names without the words that all of them start or end with, as in prob_cat, P(dog) or class_3_score."""
    tokens = [TOKEN.findall(name) for name in names]
    for end in (0, -1):
        while min(map(len, tokens)) > 1 and len({each[end].casefold() for each in tokens}) == 1:
            for each in tokens:
                each.pop(end)
    return ["".join(each) for each in tokens]


def numbering(names: Sequence[str]) -> list[int] | None:
    """The number of each column, if they differ in nothing else. WordNet ids are names."""
    numbers = [number for name in own_parts(names) if (number := _signed_number(name)) is not None]
    return numbers if len(numbers) == len(names) and not re.fullmatch(r"n\d{8}", names[0]) else None


def as_name(value: Any) -> Name:
    """As JSON can hold it."""
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if type(value) in (str, int, bool) or (type(value) is float and value - value == 0) else str(value)


def spell(name: Name) -> str:
    return str(int(name)) if isinstance(name, float) and name.is_integer() else str(name)


def plain_value(text: str) -> str:
    """A label or a group, which an annotation tool may have given as a list of one."""
    found = LIST_OF_ONE.fullmatch(text) if text.startswith("[") else None
    return "".join(found.groups("")) if found else text


def spell_group(text: str) -> str:
    """The same from any file or request. pandas writes 3 as 3.0 once its column has a blank."""
    text = plain_value(text.strip())
    return text.capitalize() if text.lower() in TRUTHS else re.sub(r"^(-?\d+)\.0$", r"\1", text)


def whole_number(label: str) -> int | None:
    """The value of 3, 003, 3.0, 3,0 or 3.0e+00."""
    if not WHOLE_NUMBER.fullmatch(label):
        return None
    value = float(label.replace(",", "."))
    return int(value) if value.is_integer() else None


def group(pairs: list[tuple[Key, int]]) -> dict[Key, list[int]]:
    groups = defaultdict(list)
    for name, index in dict.fromkeys(pairs):
        groups[name].append(index)
    return dict(groups)


def _signed_number(label: str) -> int | None:
    if not label.startswith(("-", "−")):
        return whole_number(label)
    return None if (number := whole_number(label[1:])) is None else -number


def _simplify(name: str) -> str:
    name = re.sub(r"[\xad\u200b-\u200f\u202a-\u202c\u2060\ufeff]", "", name)  # these have no width
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").replace("-", " ").split())


def _quote(names: Sequence[str]) -> str:
    return list_some([f"'{name[:40]}'" for name in names], 3)
