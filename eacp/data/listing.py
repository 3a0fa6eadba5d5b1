"""What every kind of data has: a row for each example with its name and label, and the class that a label means."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from eacp.conformal.classes.names import Classes, group, is_among
from eacp.errors import InputError, list_some, setting

HALVES = ("calibration", "test")
VALIDATION_NAME = re.compile(r"ILSVRC2012_val_(\d{8})")
SHOWN_OF_A_KIND = 3
IF_NONE = f"If a label means 'none of these', name it with {setting('none_labels')}."
LEFT_OUT_IF_EMPTY = ("groups", "why_no_groups", "label_names")


@dataclass(frozen=True)
class Listing:
    noun: ClassVar[str] = "row"
    """What messages call one of them."""

    name: str
    root: str
    """The folder of the images, or the file of texts or saved outputs."""
    ids: list[str]
    labels: list[str] | None
    """As the user wrote them: what they mean depends on the model."""
    labelled_by_folder: bool = False
    row_numbers: list[int] = field(default_factory=list)
    """Where each example stands in the user's table, if it came from one."""
    faults: list[str] = field(default_factory=list)
    """What is wrong with that table, kept to be reported together with its unknown labels."""
    digests: list[str] = field(default_factory=list)
    corruption: str | None = None
    severity: int = 0
    kept_classes: list[str] | None = None
    """The WordNet ids among which to predict, where the data has only some of the model's classes."""
    n_classes: int | None = None
    """The number of classes that the model must have, where the labels alone cannot show it."""
    groups: list[str] | None = field(default=None, kw_only=True)
    """From the column that the user named."""
    why_no_groups: str | None = field(default=None, kw_only=True)
    """If the user named one that is not there."""
    label_names: list[str] | None = field(default=None, kw_only=True)
    """What the file says that the labels 0, 1 and so on stand for."""

    def to_json(self) -> dict[str, Any]:
        """Its digest seeds the sets of a few rows, so data without groups says nothing of them."""
        return {name: value for name, value in vars(self).items() if value or name not in LEFT_OUT_IF_EMPTY}

    def with_named_labels(self, classes: Classes) -> Self:
        """Where the file names its numbered labels, and the classes have such names, they go by name."""
        if not (self.labels and self.label_names and any(map(classes.matches, self.label_names))):
            return self
        names = {str(number): name for number, name in enumerate(self.label_names)}
        return replace(self, labels=[names.get(label, label) for label in self.labels], label_names=None)

    def require_groups(self) -> None:
        """If the user named a column of them."""
        if self.why_no_groups:
            raise InputError(self.why_no_groups)

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: Sequence[int]) -> Self:
        return replace(
            self,
            ids=[self.ids[row] for row in rows],
            labels=self.labels and [self.labels[row] for row in rows],
            groups=self.groups and [self.groups[row] for row in rows],
            row_numbers=self.row_numbers and [self.row_numbers[row] for row in rows],
            digests=self.digests and [self.digests[row] for row in rows],
        )

    def distinct_labels(self, none_labels: Sequence[str] = ()) -> set[str]:
        return {label for label in set(self.labels or ()) if label and not is_among(label, none_labels)}

    def sample(self, size: int | None, seed: int) -> Self:
        """At most this many rows, at random: the first of a folder are often all of one class."""
        if size is None or size >= len(self):
            return self
        by_name = self.by_origin()
        return self.take(sorted(by_name[i] for i in np.random.default_rng(seed).permutation(len(self))[:size]))

    def half(self, which: str, seed: int) -> Self:
        """A coin toss for each row, which falls the same way for every copy of a validation image."""
        tosses = (
            hashlib.sha256(f"{seed} {origin}".encode(errors="replace")).digest()[0] % 2 for origin in self.origins()
        )
        return self.take([row for row, toss in enumerate(tosses) if HALVES[toss] == which])

    def by_origin(self) -> list[int]:
        """The rows in an order that is the same in every layout."""
        return sorted(range(len(self)), key=self.origins().__getitem__)

    def origins(self) -> list[str]:
        """A name for each row that ImageNet's validation images keep in every layout, and in ImageNet-C."""
        return [found[0] if (found := VALIDATION_NAME.search(name)) else name for name in self.ids]


def class_indices(listing: Listing, classes: Classes) -> list[int] | None:
    """Each example's class or NO_CLASS, or None if there are no labels. All faults are raised together."""
    listing = listing.with_named_labels(classes)
    if listing.labels is None:
        refuse_faults(listing)
        return None
    distinct = [label for label in dict.fromkeys(listing.labels) if label]
    found = classes.look_up(distinct)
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
        remedy += f", or name another column with {setting('label_column')}"
    if unknown:
        remedy += ". " + IF_NONE.removesuffix(".")
    hint = classes.hint(next(iter(unknown), ""), distinct)
    raise InputError(" ".join(f"{listing.name}: {'; '.join(faults)}. {hint} {remedy}.".split()))


def refuse_faults(listing: Listing) -> None:
    """Raise what is wrong with a table, whatever the model."""
    if faults := _table_faults(listing):
        raise InputError(" ".join(f"{listing.name}: {'; '.join(faults)}. Correct or remove those rows.".split()))


def describe_faults(kinds: dict[str, list[str]]) -> list[str]:
    """One entry for each kind of fault, so that a thousand of one kind do not hide another."""
    return [f"{kind} {list_some(places, SHOWN_OF_A_KIND)}" for kind, places in kinds.items() if places]


def _table_faults(listing: Listing) -> list[str]:
    blank = [_place(listing, row) for row, label in enumerate(listing.labels or []) if not label]
    return listing.faults + ([f"no label in {list_some(blank, SHOWN_OF_A_KIND)}"] if blank else [])


def _describe(listing: Listing, causes: dict[str, str]) -> str:
    rows = group([(label, row) for row, label in enumerate(listing.labels or []) if label in causes])
    faults = []
    for label, cause in causes.items():
        places = list_some([_place(listing, row) for row in rows[label]], 1)
        faults.append(f"label '{label[:80]}' {cause}" + ("" if listing.labelled_by_folder else f" ({places})"))
    return list_some(faults, SHOWN_OF_A_KIND)


def _place(listing: Listing, row: int) -> str:
    return f"row {listing.row_numbers[row]}" if listing.row_numbers else f"example {listing.ids[row]}"
