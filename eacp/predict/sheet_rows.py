"""Between a sheet and the data: which rows its lines stand for, and whether those are a drawn sample."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eacp.conformal.classes import Classes, group, whole_number
from eacp.conformal.drawing import draw_rows
from eacp.conformal.known import Known
from eacp.data.listing import IF_NONE
from eacp.data.tables.writing import FORMULA
from eacp.data.textfiles import as_seen
from eacp.errors import InputError, list_some, warn
from eacp.predict.sheet import Entry, classes_of, id_key, read_sheet

# What a spreadsheet may save in another spelling: numbers with zeros in front or many digits, dates, times, truths.
FRAGILE = re.compile(
    r"(?!(0|[1-9]\d{0,10})$)([\d\W_etz]*([ap]m)?|true|false|(?=.*\d)[\d\W]*"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[\d\W]*)|['#].*|.*[\r\n\t].*",
    re.IGNORECASE | re.DOTALL,
)
# A sheet does not name its seed, so the usual ones are tried, each at the cost of shuffling all rows.
MOST_SEEDS_TRIED, MOST_ROWS_SHUFFLED = 200, 20_000_000


def blank_entries(ids: Sequence[str], rows: Iterable[int]) -> list[Entry]:
    """With their positions, if any id would not find its row again."""
    counts, rows = Counter(map(id_key, ids)), list(rows)
    needs_rows = any(counts[id_key(ids[row])] > 1 or _is_fragile(ids[row]) for row in rows)
    return [Entry(ids[row], row=str(row) if needs_rows else "") for row in rows]


def how_to_label(classes: Classes | None) -> str:
    if classes and classes.are_numbers and classes.short_names != [*map(str, range(classes.count))]:
        return f"class names ({list_some(classes.short_names, 8)}), and not indices"
    return "class names or indices"


def _is_fragile(name: str) -> bool:
    return as_seen(name) != name or bool(FRAGILE.fullmatch(name) or FORMULA.match(name))


class Labels(NamedTuple):
    """Each by its row."""

    found: dict[int, int]
    blank: list[int]
    unknown: dict[int, list[int]]
    """With the classes that the label could be: none, or several."""

    def known(self) -> Known:
        rows = sorted(self.found)
        return Known(np.array(rows, np.int64), np.array([self.found[row] for row in rows], np.int64))


@dataclass(frozen=True)
class Sheet:
    path: Path
    entries: dict[int, list[Entry]]
    """For each row of the data that it names, the lines that do."""
    n_rows: int

    @staticmethod
    def read(path: Path, ids: Sequence[str], subject: object) -> "Sheet":
        by_id = group([(id_key(name), row) for row, name in enumerate(ids)])
        entries: dict[int, list[Entry]] = {}
        strays: list[Entry] = []
        for entry in read_sheet(path):
            row = whole_number(entry.row)
            if row is not None and row < len(ids) and _may_be(entry.id, ids[row]):
                rows = [row]
            else:
                rows = by_id.get(id_key(entry.id), []) if entry.id else []
            if len(rows) > 1:
                raise InputError(
                    f"{path}, line {entry.line}: {len(rows):,} rows of {subject} have the id '{entry.id}'. "
                    "Keep the column row of the sheet that 'eacp audit --sample' writes."
                )
            (entries.setdefault(rows[0], []) if rows else strays).append(entry)
        if labelled := [entry for entry in strays if entry.label]:
            raise InputError(
                f"{path} has ids that are not in {subject}: {_name(labelled)}. "
                "Use the sheet that was drawn for this data, or remove those lines."
            )
        if strays:
            warn(f"{path} has lines with no label whose ids are not in {subject}: {_name(strays)}. They are left out.")
        return Sheet(path, entries, len(ids))

    def entry(self, row: int) -> Entry:
        return max(self.entries[row], key=lambda entry: bool(entry.label))

    def require_labels(self) -> None:
        if not any(self.entry(row).label for row in self.entries):
            raise InputError(f"{self.path} has no labels yet. Fill in its column label, and save it.")

    def labels(self, classes: Classes) -> Labels:
        lines = [(row, entry) for row, entries in self.entries.items() for entry in entries]
        read: dict[int, list[int]] = {}
        for (row, _), could_be in zip(lines, classes_of([entry for _, entry in lines], classes), strict=True):
            if could_be is not None and read.setdefault(row, could_be) != could_be:
                raise InputError(f"{self.path} gives one row different labels: {_name(self.entries[row])}. Keep one.")
        return Labels(
            {row: could_be[0] for row, could_be in read.items() if len(could_be) == 1},
            [row for row in self.entries if row not in read],
            {row: could_be for row, could_be in read.items() if len(could_be) != 1},
        )

    def refuse_indices(self, labels: Labels, classes: Classes) -> None:
        """Where the classes' names are numbers, most indices would pass for other classes' names."""
        typed = (whole_number(self.entry(row).label) for row in self.entries if self.entry(row).label)
        if labels.unknown and classes.are_numbers and all(each in range(classes.count) for each in typed):
            raise InputError(
                f"{self.describe_unknown(labels, classes)} The labels seem to be indices, which would be read as "
                f"other classes. Use the model's {how_to_label(classes)}. {IF_NONE}"
            )

    def describe_unknown(self, labels: Labels, classes: Classes) -> str:
        entries = [self.entry(row) for row in labels.unknown]
        faults = [
            f"'{entry.label[:80]}' in line {entry.line} "
            + (f"could be class {' or '.join(map(str, could_be))}" if could_be else "is no class of the model")
            for entry, could_be in zip(entries, labels.unknown.values(), strict=True)
        ]
        hint = classes.hint(entries[0].label, (self.entry(row).label for row in self.entries))
        return f"{self.path} has {_count(len(faults), 'unknown label')}: {list_some(faults, 3)}. {hint}".strip()

    def find_draw(self, seed: int | None, without: Sequence[int]) -> tuple[int, list[int]]:
        """The seed, and as many of its rows as the sheet has. If none is given and none fits, those of seed 0."""
        most = min(MOST_SEEDS_TRIED, max(1, MOST_ROWS_SHUFFLED // self.n_rows))
        count = max(1, len(self.entries))
        # A few rows would fit some seed by chance.
        seeds = [seed] if seed is not None else range(most if count >= 10 else 1)
        best: tuple[int, list[int]] | None = None
        for each in seeds:
            drawn = draw_rows(self.n_rows, count, each, without).tolist()
            shared = len(self.entries.keys() & drawn)
            chance = count / max(1, self.n_rows - len(without))
            if shared == count or (chance < 0.3 and count >= 20 and shared >= 0.8 * count):
                return each, drawn
            best = best or (each, drawn)
        return best or (0, [])

    def question(self, labels: Labels, seed: int | None, without: Sequence[int], claim: str) -> tuple[bool, list[int]]:
        """Warn of what weakens the claim. Returns whether the rows are a drawn sample, and those that were skipped."""
        seed, drawn = self.find_draw(seed, without)
        answered = labels.found.keys() | labels.unknown.keys()
        foreign = [row for row in self.entries if row in answered - set(drawn)]
        if foreign:
            warn(
                f"{self.path} is not the drawn sample: the first {len(drawn):,} rows of seed {seed} lack "
                f"{len(foreign):,} of its own ({_name([self.entry(row) for row in foreign])}). The {claim} stands only "
                "if its rows were drawn at random, and none was taken out."
            )
        # Whoever stops part of the way down has labelled a smaller sample, which is as random.
        unreached = set() if foreign else set(drawn[max(map(drawn.index, answered), default=-1) + 1 :])
        skipped = [row for row in labels.blank if row not in unreached]
        if labels.blank:
            lines = list_some([str(self.entry(row).line) for row in labels.blank])
            effect = (
                f"If they were skipped for being hard, the rest are no random sample, and the {claim} is too kind."
                if skipped
                else "They are the last of the sample, so the rest are still a random one."
            )
            warn(f"{self.path} has {_count(len(labels.blank), 'blank label')}, in line {lines}. {effect}")
        return not foreign, skipped

    def known(self, classes: Classes) -> Known:
        """To make sets with, where leaving out a label that was not understood would spoil the guarantee."""
        labels = self.labels(classes)
        if labels.unknown:
            raise InputError(
                f"{self.describe_unknown(labels, classes)} Use the model's {how_to_label(classes)}. {IF_NONE}"
            )
        self.question(labels, None, (), "guarantee")
        return labels.known()


def _may_be(typed: str, name: str) -> bool:
    return not typed or id_key(typed) == id_key(name) or _is_fragile(name)


def _name(entries: Sequence[Entry]) -> str:
    return list_some([f"'{(entry.id or entry.row)[:80]}' in line {entry.line}" for entry in entries], 3)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
