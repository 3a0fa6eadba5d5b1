"""A run's tables and figures as files."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

from eacp.errors import InputError
from eacp.experiment.results import Findings
from eacp.report.page import sections_of
from eacp.report.tables.table import ReportTable, as_csv, as_latex, as_markdown, to_csv

PRINT_DPI = 200
LONGEST_NAME = 90


def write_files(findings: Findings, folder: Path) -> list[Path]:
    """Every table as CSV, Markdown and LaTeX, and every figure as PNG and PDF. Files of the same name are replaced."""
    return [
        _write(folder / name, content)
        for names, make in _exports(findings)
        for name, content in zip(names, make(), strict=True)
    ]


def file_names(findings: Findings) -> list[str]:
    return [name for names, _ in _exports(findings) for name in names]


def _exports(findings: Findings) -> Iterator[tuple[list[str], Callable[[], Iterable[bytes]]]]:
    """The names of some files, and what makes their contents."""
    sections = sections_of(findings)
    yield ["results.csv"], lambda: [to_csv(findings.results).encode()]
    taken: set[str] = set()
    for table in (table for section in sections for table in section.tables):
        stem = _free_name(f"table {table.name}", taken)
        yield [f"{stem}.csv", f"{stem}.md", f"{stem}.tex"], partial(_in_each_format, table)
    for chart in (chart for section in sections for chart in section.charts):
        stem = _free_name(f"figure {chart.name}", taken)
        yield [f"{stem}.png", f"{stem}.pdf"], partial(chart.render, "png", "pdf", dpi=PRINT_DPI)


def _in_each_format(table: ReportTable) -> list[bytes]:
    return [convert(table).encode() for convert in (as_csv, as_markdown, as_latex)]


def _free_name(wanted: str, taken: set[str]) -> str:
    """Only letters, digits and hyphens, which suit every file system and LaTeX."""
    name = re.sub(r"[^a-z0-9]+", "-", wanted.lower()).strip("-")
    if len(name) > LONGEST_NAME:
        name = f"{name[: LONGEST_NAME // 2].rstrip('-')}-{name[1 - LONGEST_NAME // 2 :].lstrip('-')}"
    candidates = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
    free = next(candidate for candidate in candidates if candidate not in taken)
    taken.add(free)
    return free


def _write(path: Path, content: bytes) -> Path:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from error
    return path
