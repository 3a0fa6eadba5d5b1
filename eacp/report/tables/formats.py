"""Tables as CSV, Markdown and LaTeX, in each of which a name stays text."""

import re
from collections.abc import Iterable
from typing import Any

from eacp.data.tables.writing import csv_line, inert_text
from eacp.experiment.results import Result
from eacp.report.marks import Mark
from eacp.report.tables.table import Entry, Table

LATEX_ROWS_ON_A_PAGE = 45
LATEX_ESCAPES = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    # At the start of a row, these would be read as arguments of the line break before it.
    | {sign: "{" + sign + "}" for sign in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "†": r"\dag{}", "…": r"\dots{}"}
    | {"α": r"$\alpha$", "β": r"$\beta$", "τ": r"$\tau$", "±": r"$\pm$", "×": r"$\times$", "−": "$-$"}
)


def to_csv(results: list[Result]) -> str:
    """Every metric of every result, one to a row."""
    rows = [result.row() | {"error": result.error} for result in results]
    return _csv([rows[0], *(row.values() for row in rows)] if rows else [])


def as_csv(table: Table) -> str:
    """Figures stay bare numbers: a deviation gets a column of its own, and the marks are spelled out in the last."""
    spread = {at for row in table.rows for at, entry in enumerate(row) if entry.sd is not None}
    header = [
        f"{entry.value}" + " (sees the test labels)" * (Mark.SEES_LABELS in entry.marks) for entry in table.header
    ]
    lines: list[list[Any]] = [[]]
    for at, name in enumerate(header):
        lines[0] += [name, f"{name} sd"] if at in spread else [name]
    lines[0].append("notes")
    for row in table.rows:
        line: list[Any] = []
        for at, entry in enumerate(row):
            line += [entry.value, entry.sd] if at in spread else [entry.value]
        notes = (
            f"{name.value}: {note}" for name, entry in zip(table.header, row, strict=True) for note in _notes(entry)
        )
        lines.append([*line, "; ".join(notes)])
    return _csv(lines)


def as_markdown(table: Table) -> str:
    def line(texts: Iterable[str]) -> str:
        return "| " + " | ".join(map(_markdown, texts)) + " |"

    rule = "|" + ":--|" * table.keys + "--:|" * (len(table.header) - table.keys)
    lines = [f"### {_markdown(table.title)}", "", line(map(table.text, table.header)), rule, *map(line, table.body())]
    return "\n".join([*lines, "", *(f"- {_markdown(note)}" for note in table.notes())]).rstrip() + "\n"


def as_latex(table: Table) -> str:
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


def _notes(entry: Entry) -> list[str]:
    notes = [*(mark.meaning for mark in entry.marks), *(f"failed: {error}" for error in entry.errors)]
    return [note for note in (*notes, entry.remark, entry.footnote) if note]


def _csv(lines: Iterable[Iterable[Any]]) -> str:
    return "".join(
        csv_line((inert_text(cell) if isinstance(cell, str) else cell for cell in line), "\n") for line in lines
    )


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$#]", r"\\\g<0>", " ".join(text.split()))


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", " ".join(text.split()).translate(LATEX_ESCAPES))
