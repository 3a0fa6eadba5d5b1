"""The paper's tables as data, with the figures spelled as printed.

Where several tables hold a cell, the file has the earliest, and a later one only if it adds or disputes a figure.
Tables 2, 4, 7 and 8 name no model. They are filed under those of Table 1.
"""

import csv
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from importlib.resources import files

FIGURES = {"coverage": "coverage", "mean_size": "mean size", "lce": "LCE", "lss": "LSS"}
DATA_NOTES = {"iwildcam/test": "The paper's text names iWildCam's test split, but its code loads val."}

Row = dict[str, str]


@dataclass(frozen=True)
class Published:
    table: int
    coverage: float | None = None
    mean_size: float | None = None
    lce: float | None = None
    lss: float | None = None
    note: str | None = None
    """What a reader should know, such as that another table gives another figure."""


def read_rows() -> list[Row]:
    return list(csv.DictReader((files("eacp.published") / "figures.csv").read_text(encoding="utf-8").splitlines()))


@cache
def load_figures() -> dict[tuple[str, str, str], dict[str, Published]]:
    """By weights, adapter and rule, and then by data."""
    cells: dict[tuple[str, str, str], dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in read_rows():
        cells[row["weights"], row["adapter"], row["rule"]][row["data"]].append(row)
    return {key: {data: _merge(*rows) for data, rows in by_data.items()} for key, by_data in cells.items()}


def _merge(earliest: Row, *later: Row) -> Published:
    figures = {name: earliest[name] for name in FIGURES if earliest[name]}
    notes = [earliest["note"]]
    for row in later:
        disputed = []
        for name in filter(row.get, FIGURES):
            if name not in figures:
                figures[name] = row[name]
                notes.append(f"The {FIGURES[name]} is from Table {row['table']}.")
            elif not _agree(figures[name], row[name]):
                disputed.append(f"{FIGURES[name]} {row[name]}")
        if disputed:
            notes.append(f"Table {row['table']} gives {' and '.join(disputed)} instead.")
    notes.append(DATA_NOTES.get(earliest["data"], ""))
    coverage, mean_size, lce, lss = (float(figures[name]) if name in figures else None for name in FIGURES)
    return Published(int(earliest["table"]), coverage, mean_size, lce, lss, " ".join(filter(None, notes)) or None)


def _agree(one: str, other: str) -> bool:
    """To the digits that both show, as 23 and 23.3 do."""
    digits = min(len(figure.partition(".")[2]) for figure in (one, other))
    return round(float(one), digits) == round(float(other), digits)
