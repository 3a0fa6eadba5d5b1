"""One HTML file in which a person labels a sheet's pictures. It needs no server, and holds no prediction."""

import base64
import hashlib
import io
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from eacp.conformal.classes import NO_CLASS, NONE_OF_THESE, Classes
from eacp.data.images.decoding import decode
from eacp.data.tables.writing import csv_line
from eacp.data.textfiles import read_bytes
from eacp.errors import EacpError, InputError, list_some, warn
from eacp.predict.sheet import Entry, as_cells, classes_of, inert_cell

START = '<!doctype html>\n<meta name="generator" content="eacp audit">'
LONGEST_SIDE, JPEG_QUALITY = 720, 85
MOST_PICTURES = 2000


def refuse_foreign_page(path: Path) -> None:
    if path.exists() and read_bytes(path, len(START)) not in (START.encode(), b""):
        raise InputError(
            f"The page for this sheet would replace {path}, which is not one. Name another file for --out."
        )


def write_page(path: Path, sheet_name: str, entries: list[Entry], files: list[Path], classes: Classes) -> None:
    header, *lines = as_cells(entries)
    rows: list[dict[str, Any]] = []
    for entry, file, cells, could_be in zip(entries, files, lines, classes_of(entries, classes), strict=True):
        picture = _embed(file)
        rows.append(
            {
                "id": entry.id,
                "picture": picture,
                # By content, so that the work outlives a larger sample, and is not lent to next week's 001.jpg.
                "key": hashlib.sha256(repr((entry.id, entry.row, picture)).encode()).hexdigest()[:24],
                "before": csv_line([cells[0], ""], ""),
                "cell": csv_line([cells[1]], ""),
                "after": csv_line(["", *cells[2:]], "\r\n"),
                "typed": _shown(classes, could_be[0]) if could_be and len(could_be) == 1 else entry.label,
            }
        )
    if missing := [row["id"] for row in rows if not row["picture"]]:
        warn(f"{path} lacks {len(missing):,} pictures that cannot be read: {list_some(missing, 3)}.")
    choices = [
        {"name": name, "cell": csv_line([inert_cell(_spell(classes, index))], "")}
        for index, name in enumerate(classes.names or classes.short_names)
    ]
    if classes.none_labels:
        cell = csv_line([inert_cell(classes.none_labels[0])], "")
        choices.append({"name": NONE_OF_THESE, "cell": cell, "isNone": "yes"})
    environment = Environment(loader=PackageLoader("eacp.predict"), autoescape=True, undefined=StrictUndefined)
    sheet = {"name": sheet_name, "header": csv_line(header, "\r\n"), "rows": rows, "classes": choices}
    page = START + "\n" + environment.get_template("sheet.html").render(sheet=sheet)
    try:
        path.write_bytes(page.encode(errors="replace"))
    except OSError as error:
        raise EacpError(f"Cannot write {path}: {error.strerror}. Name another file for --out.") from error


def _shown(classes: Classes, index: int) -> str:
    return NONE_OF_THESE if index == NO_CLASS else classes.short_names[index]


def _spell(classes: Classes, index: int) -> str:
    """So that it is read back as this class alone: ImageNet has two called crane."""
    spellings = (names[index] for names in (classes.short_names, classes.names, classes.wordnet_ids) if names)
    return next((name for name in spellings if classes.matches(name) == [index]), None) or str(index)


def _embed(file: Path) -> str:
    """Encoded anew, which leaves out its metadata, and suits any browser."""
    try:
        picture = decode(read_bytes(file), file, quiet=True)
    except InputError:
        return ""
    picture.thumbnail((LONGEST_SIDE, LONGEST_SIDE))
    picture.info.clear()
    picture.save(encoded := io.BytesIO(), "JPEG", quality=JPEG_QUALITY)
    return "data:image/jpeg;base64," + base64.b64encode(encoded.getvalue()).decode()
