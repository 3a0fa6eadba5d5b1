"""Between a sheet and the data: which rows its lines stand for, and whether those are a drawn sample."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from eacp.conformal.classes.names import Classes, group, whole_number
from eacp.conformal.few_labels.drawing import find_skipped, reach
from eacp.conformal.few_labels.known import Known
from eacp.data.listing import IF_NONE
from eacp.data.tables.writing import FORMULA
from eacp.data.textfiles import as_seen
from eacp.errors import InputError, list_some, warn
from eacp.labelling.sheet import SheetLine, classes_of, id_key, read_sheet
from eacp.labelling.sheet_draw import RELEASED_BATCH, Draw, identifies, likely_draws, starts_with

# What a spreadsheet may save in another spelling: numbers with zeros in front or many digits, dates, times, truths.
FRAGILE = re.compile(
    r"(?!(0|[1-9]\d{0,10})$)([\d\W_etz]*([ap]m)?|true|false|(?=.*\d)[\d\W]*"
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]{0,6}[\d\W]*)|['#].*|.*[\r\n\t].*",
    re.IGNORECASE | re.DOTALL,
)


class OtherRowsError(InputError):
    def __init__(self, path: Path, subject: object, draw: Draw) -> None:
        super().__init__(
            f"{path} was drawn from other rows than those of {subject}, even if their ids are the same. Give the data "
            "as it was then, or make sets without a sheet and draw a new one from them."
        )
        self.draw = draw


def blank_entries(ids: Sequence[str], rows: Iterable[int]) -> list[SheetLine]:
    """With their positions, if any id would not find its row again."""
    counts, rows = Counter(map(id_key, ids)), list(rows)
    needs_rows = any(counts[id_key(ids[row])] > 1 or _is_fragile(ids[row]) for row in rows)
    return [SheetLine(ids[row], row=str(row) if needs_rows else "") for row in rows]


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


@dataclass(frozen=True)
class Sheet:
    path: Path
    entries: dict[int, list[SheetLine]]
    """For each row of the data that it names, the lines that do."""
    subject: object
    ids: Sequence[str]
    batch: str
    spent: Sequence[int]
    draw: Draw | None
    """None if a person chose its rows."""

    @staticmethod
    def read(
        path: Path, ids: Sequence[str], subject: object, batch: str, seed: int | None = None, spent: Sequence[int] = ()
    ) -> "Sheet":
        """Refuse one that was drawn from another batch.

        Args:
            seed: With which it may have been drawn, besides the usual ones.
            spent: The rows whose labels made the sets, which are never drawn.
        """
        lines = read_sheet(path)
        named = sorted({draw for entry in lines if (draw := draw_of(entry))})
        if others := [draw for draw in named if draw.contradicts(batch)]:
            raise OtherRowsError(path, subject, others[0])
        by_id = group([(id_key(name), row) for row, name in enumerate(ids)])
        entries: dict[int, list[SheetLine]] = {}
        strays: list[SheetLine] = []
        for entry in lines:
            row = whole_number(entry.row)
            if row is not None and row < len(ids) and _may_be(entry.id, ids[row]):
                rows = [row]
            else:
                rows = by_id.get(id_key(entry.id), []) if entry.id else []
            if len(rows) > 1:
                raise InputError(
                    f"{path}, line {entry.line}: {len(rows):,} rows of {subject} have the id '{entry.id}'. "
                    "Keep the column row of the sheet that was drawn."
                )
            (entries.setdefault(rows[0], []) if rows else strays).append(entry)
        if labelled := [entry for entry in strays if entry.label]:
            raise InputError(
                f"{path} has ids that are not in {subject}: {_name(labelled)}. "
                "Use the sheet that was drawn for this data. If a spreadsheet has changed them, as 007 to 7, put them "
                "back."
            )
        if strays:
            warn(f"{path} has lines with no label whose ids are not in {subject}: {_name(strays)}. They are left out.")
        likely, unspent = likely_draws(batch, len(ids), seed, path.parent), [row for row in entries if row not in spent]
        found = (draw for n_rows, draw in likely if starts_with(draw.order(n_rows, spent), unspent))
        if (draw := named[0] if named else next(found, None)) and draw.contradicts(batch):
            raise OtherRowsError(path, subject, draw)
        return Sheet(path, entries, subject, ids, batch, spent, draw)

    def entry(self, row: int) -> SheetLine:
        return max(self.entries[row], key=lambda entry: bool(entry.label))

    @property
    def has_labels(self) -> bool:
        return any(self.entry(row).label for row in self.entries)

    def require_labels(self) -> None:
        if not self.has_labels:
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

    def describe_unknown(self, labels: Labels, classes: Classes) -> str:
        entries = [self.entry(row) for row in labels.unknown]
        faults = [
            f"'{entry.label[:80]}' in line {entry.line} "
            + (f"could be class {' or '.join(map(str, could_be))}" if could_be else "is no class of the model")
            for entry, could_be in zip(entries, labels.unknown.values(), strict=True)
        ]
        hint = classes.hint(entries[0].label, (self.entry(row).label for row in self.entries))
        return f"{self.path} has {_count(len(faults), 'unknown label')}: {list_some(faults, 3)}. {hint}".strip()

    def known(self, classes: Classes) -> Known:
        """A row that was drawn, and is blank, deleted or has a label that is no class, is skipped."""
        labels = self.labels(classes)
        if labels.unknown:
            self._refuse_misnumbered(labels, classes)
            warn(f"{self.describe_unknown(labels, classes)} Such rows count as skipped. {IF_NONE}")
        if not self.draw:
            warn(
                f"{self.path} is not a sample that 'eacp audit' drew from {self.subject}. The result stands only if "
                "its labels are of these very rows, which were drawn at random, and none was taken out."
            )
        elif not self.draw.is_of(self.batch):
            warn(
                f"Nothing shows whether {self.path} was drawn from the rows of {self.subject}, or from others with "
                "the same ids. The result stands only if its labels are of these very rows."
            )
        if added := [row for row in self._added() if row not in labels.blank]:
            lines = _name([self.entry(row) for row in added])
            warn(f"{self.path} has rows that were not drawn: {lines}. They are left out, to keep the sample random.")
        answered = [row for row in (*labels.found, *labels.unknown) if row not in added]
        passed = sorted(self._passed_over(answered, labels.blank) - {*self.spent, *answered})
        if passed:
            names = list_some([f"'{self.ids[row][:80]}'" for row in passed], 3)
            warn(
                f"{self.path} has no label for {_count(len(passed), 'drawn row')}: {names}. Such rows may be the hard "
                "ones, so each counts as a miss, or as an error. Label them for a better result. Drawing the sheet "
                "again puts deleted rows back."
            )
        rows = sorted(labels.found.keys() & answered)
        skipped = sorted([*passed, *labels.unknown.keys() & answered])
        return Known(*(np.array(each, np.int64) for each in (rows, [labels.found[row] for row in rows], skipped)))

    def _refuse_misnumbered(self, labels: Labels, classes: Classes) -> None:
        """Where some numbers are no class, the others were probably meant for other classes than they pass for."""
        typed = {row: whole_number(label) for row in self.entries if (label := self.entry(row).label)}
        are_indices = classes.are_numbers and all(each in range(classes.count) for each in typed.values())
        count_from_one = not classes.are_numbers and classes.count in map(typed.get, labels.unknown)
        if are_indices or count_from_one or not labels.found:
            cause = " The labels seem to be indices, which would be read as other classes." * are_indices
            raise InputError(
                f"{self.describe_unknown(labels, classes)}{cause} Use the model's {how_to_label(classes)}. {IF_NONE}"
            )

    def _added(self) -> list[int]:
        """The rows that a person has put among drawn ones."""
        marked = [row for row in self.entries if draw_of(self.entry(row))]
        if not (self.draw and marked) or len(marked) == len(self.entries):
            return []
        order = self.draw.order(len(self.ids), self.spent)
        return sorted(self.entries.keys() - {*marked, *order[: max(reach(order, marked), len(self.entries))].tolist()})

    def _passed_over(self, answered: list[int], blank: list[int]) -> set[int]:
        """Whoever stops part of the way down has labelled a smaller sample, which is as random."""
        passed: set[int] = set()
        for draw, rows in group([(draw_of(self.entry(row)) or self.draw, row) for row in answered]).items():
            orders = [draw.order(len(self.ids), self.spent)] if draw else []
            # Where the draw is certain, a gap needs no test against chance.
            is_certain = draw and draw.is_of(self.batch)
            gaps = orders[0][: reach(orders[0], rows)] if is_certain else find_skipped(rows, blank, orders)
            passed.update(gaps.tolist())
        return passed

    @property
    def can_grow(self) -> bool:
        """Whether more rows may be drawn into it. A release's sheet can only go on with a release's sets."""
        if not self.draw or self._added():
            return False
        return self.draw.is_of(self.batch) or (self.draw.batch == RELEASED_BATCH and not identifies(self.batch))


def draw_of(entry: SheetLine) -> Draw | None:
    return next(filter(None, (Draw.parse(cell) for _, cell in entry.notes)), None)


def _may_be(typed: str, name: str) -> bool:
    return not typed or id_key(typed) == id_key(name) or _is_fragile(name)


def _name(entries: Sequence[SheetLine]) -> str:
    return list_some([f"'{(entry.id or entry.row)[:80]}' in line {entry.line}" for entry in entries], 3)


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
