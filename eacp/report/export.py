"""A run's tables and figures as files."""

import itertools
import re
from pathlib import Path

from eacp.errors import InputError
from eacp.experiment.results import Findings
from eacp.report.page import sections_of
from eacp.report.tables.table import as_csv, as_latex, as_markdown, to_csv

PRINT_DPI, LONGEST_NAME = 200, 90


def export_files(findings: Findings) -> dict[str, bytes]:
    """By name: every table as CSV, Markdown and LaTeX, and every figure as PNG and PDF."""
    files = {"results.csv": to_csv(findings.results).encode()}
    for section in sections_of(findings):
        for table in section.tables:
            stem = _free_stem(f"table {table.name}", "csv", files)
            for ending, convert in (("csv", as_csv), ("md", as_markdown), ("tex", as_latex)):
                files[f"{stem}.{ending}"] = convert(table).encode()
        for chart in section.charts:
            stem = _free_stem(f"figure {chart.name}", "png", files)
            files[f"{stem}.png"], files[f"{stem}.pdf"] = chart.render("png", "pdf", dpi=PRINT_DPI)
    return files


def write_files(files: dict[str, bytes], folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (folder / name).write_bytes(content)
    except OSError as error:
        raise InputError(
            f"Cannot write {error.filename or folder}: {error.strerror}. Choose another folder."
        ) from error


def _free_stem(wanted: str, ending: str, files: dict[str, bytes]) -> str:
    """Only letters, digits and hyphens, which suit every file system and LaTeX."""
    name = re.sub(r"[^a-z0-9]+", "-", wanted.lower()).strip("-")
    if len(name) > LONGEST_NAME:
        name = f"{name[: LONGEST_NAME // 2].rstrip('-')}-{name[1 - LONGEST_NAME // 2 :].lstrip('-')}"
    stems = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
    return next(stem for stem in stems if f"{stem}.{ending}" not in files)
