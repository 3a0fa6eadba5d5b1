"""A table apart from its format. Its notes follow from its entries, so no format can leave one out."""

from dataclasses import dataclass, field
from functools import cached_property

from eacp.report.grouping import distinct
from eacp.report.marks import SPREAD_NOTE, Mark

LONGEST_OPEN = 72


@dataclass(frozen=True)
class Entry:
    value: str | float | None = None
    spec: str = ".3f"
    sd: float | None = None
    marks: tuple[Mark, ...] = ()
    errors: tuple[str, ...] = ()
    remark: str = ""
    footnote: str = ""
    is_method: bool = False
    is_published: bool = False


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    header: list[Entry]
    rows: list[list[Entry]]
    keys: int = 1
    """How many columns name a row, before those that hold figures."""
    remarks: list[str] = field(default_factory=list)
    is_detail: bool = False

    @property
    def folded(self) -> bool:
        return self.is_detail or len(self.rows) > LONGEST_OPEN

    @cached_property
    def errors(self) -> list[str]:
        return distinct(error for row in self.rows for entry in row for error in entry.errors)

    def notes(self) -> list[str]:
        entries = [entry for row in (self.header, *self.rows) for entry in row]
        used = {mark for entry in entries for mark in entry.marks}
        return [
            *(mark.note for mark in Mark if mark in used),
            *[SPREAD_NOTE] * any(entry.sd is not None for entry in entries),
            *self.remarks,
            *distinct(entry.footnote for entry in entries if entry.footnote),
            *(f"failed [{number}]: {error}" for number, error in enumerate(self.errors, 1)),
        ]

    def text(self, entry: Entry) -> str:
        value = "" if entry.value is None else entry.value
        text = value if isinstance(value, str) else format(value, entry.spec)
        if entry.sd is not None:
            text += f" ± {entry.sd:{entry.spec}}"
        text = Mark.ESTIMATED.sign * (Mark.ESTIMATED in entry.marks) + text
        text += "".join(mark.sign for mark in entry.marks if mark is not Mark.ESTIMATED)
        if entry.errors:
            numbers = ", ".join(str(self.errors.index(error) + 1) for error in entry.errors)
            text += f"{', some ' if text else ''}failed [{numbers}]"
        return f"{text} ({entry.remark})" if text and entry.remark else text or entry.remark

    def repeated_keys(self, number: int) -> int:
        """How many of a row's first entries only repeat the row above, and may be left blank."""
        above, row = self.rows[number - 1], self.rows[number]
        return next((at for at in range(self.keys - 1) if not number or above[at] != row[at]), self.keys - 1)

    def body(self) -> list[list[str]]:
        blanks = map(self.repeated_keys, range(len(self.rows)))
        return [[""] * blank + [*map(self.text, row[blank:])] for blank, row in zip(blanks, self.rows, strict=True)]


def headings(*names: str) -> list[Entry]:
    return [Entry(name) for name in names]


def method_entry(method: str, sees_labels: bool) -> Entry:
    return Entry(method, marks=(Mark.SEES_LABELS,) * sees_labels, is_method=True)


def shift_entry(shift: str, on_the_fly: bool) -> Entry:
    return Entry(shift, marks=(Mark.ON_THE_FLY,) * on_the_fly)
