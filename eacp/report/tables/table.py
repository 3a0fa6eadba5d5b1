"""A table, and its forms as CSV, Markdown and LaTeX, in each of which a name stays text.

Its notes follow from its entries, so no form can leave one out.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from eacp.data.tables.writing import csv_line, inert_text
from eacp.experiment.results import Result, split_column
from eacp.report.grouping import distinct
from eacp.report.marks import SPREAD_NOTE, Mark, budget_note

LATEX_ROWS_ON_A_PAGE = 45
LATEX_ESCAPES = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    # At the start of a row, these would be read as arguments of the line break before it.
    | {sign: "{" + sign + "}" for sign in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "…": r"\dots{}"}
    | {"†": r"\dag{}", "‡": r"\ddag{}"}
    | {"α": r"$\alpha$", "β": r"$\beta$", "τ": r"$\tau$", "±": r"$\pm$", "×": r"$\times$", "−": "$-$"}
)


@dataclass(frozen=True)
class TableCell:
    value: str | float | None = None
    spec: str = ".3f"
    sd: float | None = None
    marks: tuple[Mark, ...] = ()
    errors: tuple[str, ...] = ()
    remark: str = ""
    footnote: str = ""
    is_method: bool = False
    is_published: bool = False
    spread_note: str = SPREAD_NOTE


@dataclass(frozen=True)
class ReportTable:
    name: str
    title: str
    header: list[TableCell]
    rows: list[list[TableCell]]
    keys: int = 1
    """How many columns name a row, before those that hold figures."""
    remarks: Sequence[str] = ()
    most_open: int = 72
    """With more rows than this on the page, it is folded."""
    page_rows: int | None = None
    """How many of its rows the page shows, if the first say the most."""
    is_ranked: bool = False
    """Whether its rows are ordered by a figure, so that each must name itself in full."""

    @property
    def folded(self) -> bool:
        return len(self.rows[: self.page_rows]) > self.most_open

    @cached_property
    def errors(self) -> list[str]:
        return distinct(error for row in self.rows for entry in row for error in entry.errors)

    def notes(self) -> list[str]:
        entries = [entry for row in (self.header, *self.rows) for entry in row]
        used = {mark for entry in entries for mark in entry.marks}
        return [
            *(mark.note for mark in Mark if mark in used),
            *filter(None, [budget_note(map(_budget, entries))]),
            *distinct(entry.spread_note for entry in entries if entry.sd is not None),
            *self.remarks,
            *distinct(entry.footnote for entry in entries if entry.footnote),
            *(f"failed [{number}]: {error}" for number, error in enumerate(self.errors, 1)),
        ]

    def text(self, entry: TableCell) -> str:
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
        if self.is_ranked:
            return 0
        above, row = self.rows[number - 1], self.rows[number]
        return next((at for at in range(self.keys - 1) if not number or above[at] != row[at]), self.keys - 1)

    def within(self, row: list[TableCell]) -> str:
        """What names a row, before its own name."""
        named = zip(self.header, row[: self.keys - 1], strict=False)
        return " · ".join("target " * (title.value == "target") + self.text(entry) for title, entry in named)

    def body(self) -> list[list[str]]:
        blanks = map(self.repeated_keys, range(len(self.rows)))
        return [[""] * blank + [*map(self.text, row[blank:])] for blank, row in zip(blanks, self.rows, strict=True)]


Line = Mapping[str, TableCell | str]
"""A row, by the headings of its columns."""


def table_of(
    name: str, title: str, lines: Sequence[Line], keys: int = 1, remarks: Sequence[str] = (), **more: Any
) -> Iterator[ReportTable]:
    """None without lines. It has the columns that any line has."""
    if header := distinct(heading for line in lines for heading in line):
        rows = [[_as_cell(line.get(heading, TableCell())) for heading in header] for line in lines]
        yield ReportTable(name, title, [*map(TableCell, header)], rows, keys, remarks, **more)


def _as_cell(entry: TableCell | str) -> TableCell:
    return TableCell(entry) if isinstance(entry, str) else entry


def method_entry(method: str, sees_labels: bool) -> TableCell:
    return TableCell(method, marks=(Mark.SEES_LABELS,) * sees_labels, is_method=True)


def shift_entry(shift: str, on_the_fly: bool) -> TableCell:
    return TableCell(shift, marks=(Mark.ON_THE_FLY,) * on_the_fly)


def to_csv(results: list[Result]) -> str:
    """Every metric of every result, one to a row."""
    rows = [result.row() | {"error": result.error} for result in results]
    return _csv([rows[0], *(row.values() for row in rows)] if rows else [])


def as_csv(table: ReportTable) -> str:
    """Figures stay bare numbers: a deviation gets a column of its own, and the marks are spelled out in the last."""
    spread = {at for row in table.rows for at, entry in enumerate(row) if entry.sd is not None}
    header = [
        f"{entry.value}"
        + " (sees the test labels)" * (Mark.SEES_LABELS in entry.marks)
        + f" (uses {_budget(entry)} test labels)" * bool(_budget(entry))
        for entry in table.header
    ]
    names = (each for at, name in enumerate(header) for each in [name, f"{name} sd"][: 1 + (at in spread)])
    lines: list[list[Any]] = [[*names, "notes"]]
    for row in table.rows:
        line = (each for at, entry in enumerate(row) for each in [entry.value, entry.sd][: 1 + (at in spread)])
        named = zip(table.header, row, strict=True)
        lines.append([*line, "; ".join(f"{name.value}: {note}" for name, entry in named for note in _notes(entry))])
    return _csv(lines)


def as_markdown(table: ReportTable) -> str:
    def line(texts: Iterable[str]) -> str:
        return "| " + " | ".join(map(markdown_text, texts)) + " |"

    rule = "|" + ":--|" * table.keys + "--:|" * (len(table.header) - table.keys)
    lines = [f"### {markdown_text(table.title)}", "", line(map(table.text, table.header)), rule]
    lines += map(line, table.body())
    return "\n".join([*lines, "", *(f"- {markdown_text(note)}" for note in table.notes())]).rstrip() + "\n"


def as_latex(table: ReportTable) -> str:
    def line(texts: Iterable[str]) -> str:
        return " & ".join(map(_latex, texts)) + r" \\"

    columns = "{" + "l" * table.keys + "r" * (len(table.header) - table.keys) + "}"
    caption = rf"\caption{{{_latex(table.title)}}}"
    head = [r"\toprule", line(map(table.text, table.header)), r"\midrule"]
    body = [*map(line, table.body()), r"\bottomrule"]
    notes = [rf"\par\noindent{{\footnotesize {_latex(note)}}}" for note in table.notes()]
    if len(table.rows) > LATEX_ROWS_ON_A_PAGE:
        start = [r"% \usepackage{booktabs,longtable}", r"{\scriptsize\setlength{\tabcolsep}{3pt}"]
        grid = [r"\begin{longtable}" + columns, caption + r" \\", *head, r"\endfirsthead", *head, r"\endhead", *body]
        return "\n".join([*start, *grid, r"\end{longtable}}", *notes, ""])
    start = [r"% \usepackage{booktabs,adjustbox}", r"\begin{table}", r"\centering", caption]
    grid = [r"\begin{adjustbox}{max width=\linewidth}", r"\begin{tabular}" + columns, *head, *body, r"\end{tabular}"]
    return "\n".join([*start, *grid, r"\end{adjustbox}", *notes, r"\end{table}", ""])


def _budget(entry: TableCell) -> int:
    return split_column(str(entry.value))[1] if entry.is_method else 0


def _notes(entry: TableCell) -> list[str]:
    notes = [*(mark.meaning for mark in entry.marks), *(f"failed: {error}" for error in entry.errors)]
    return [note for note in (*notes, budget_note([_budget(entry)]), entry.remark, entry.footnote) if note]


def _csv(lines: Iterable[Iterable[Any]]) -> str:
    return "".join(
        csv_line((inert_text(cell) if isinstance(cell, str) else cell for cell in line), "\n") for line in lines
    )


def markdown_text(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$#]", r"\\\g<0>", " ".join(text.split()))


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", " ".join(text.split()).translate(LATEX_ESCAPES))
