"""One HTML file in which a person labels a sheet's pictures. It needs no server, and holds no prediction."""

import base64
import hashlib
import io
from collections import Counter
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from eacp.conformal.classes.names import NO_CLASS, NONE_OF_THESE, Classes
from eacp.data.images.decoding import preview
from eacp.data.tables.writing import csv_line
from eacp.data.textfiles import read_bytes
from eacp.errors import EacpError, InputError, list_some, warn
from eacp.labelling.sheet import SheetLine, as_cells, classes_of, inert_cell
from eacp.labelling.sheet_draw import CELL, Draw

START = '<!doctype html>\n<meta name="generator" content="eacp audit">'
LONGEST_SIDE, JPEG_QUALITY = 720, 85
MOST_PICTURES, MOST_BYTES_TO_DRAW = 2000, 400
# ImageNet's classes that have the very same name.
MEANINGS = {"n02012849": "the bird", "n03126707": "the machine"}


def is_page_for(draw: Draw, path: Path) -> bool:
    """The page of other rows may be all that shows the labels that a browser has kept."""
    start = read_bytes(path, MOST_BYTES_TO_DRAW).decode(errors="replace")
    named = (Draw.parse(found[0]) for found in CELL.finditer(start))
    return start.startswith(START) and all(each and each.batch == draw.batch for each in named)


def write_page(
    path: Path, sheet_name: str, draw: Draw, entries: list[SheetLine], files: list[Path], classes: Classes
) -> None:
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
    sharing = Counter(name.casefold() for name in classes.short_names)
    hints = [
        _hint(classes, index) if sharing[name.casefold()] > 1 else "" for index, name in enumerate(classes.short_names)
    ]
    choices = [
        {"name": name, "hint": hints[index], "cell": csv_line([inert_cell(_spell(classes, index))], "")}
        for index, name in enumerate(classes.names or classes.short_names)
    ]
    if classes.none_labels:
        cell = csv_line([inert_cell(classes.none_labels[0])], "")
        choices.append({"name": NONE_OF_THESE, "hint": "", "cell": cell, "isNone": "yes"})
    environment = Environment(loader=PackageLoader("eacp.labelling"), autoescape=True, undefined=StrictUndefined)
    sheet = {"name": sheet_name, "header": csv_line(header, "\r\n"), "rows": rows, "classes": choices}
    page = START + "\n" + environment.get_template("sheet.html").render(sheet=sheet, draw=str(draw))
    try:
        path.write_bytes(page.encode(errors="replace"))
    except OSError as error:
        raise EacpError(f"Cannot write {path}: {error.strerror}. Give the sheet another name.") from error


def _hint(classes: Classes, index: int) -> str:
    """For a class that shares its name. Lists of classes tend to keep like with like."""
    if classes.wordnet_ids and classes.wordnet_ids[index] in MEANINGS:
        return MEANINGS[classes.wordnet_ids[index]]
    neighbours = [classes.short_names[each] for each in (index - 1, index + 1) if 0 <= each < classes.count]
    return f"class {index}, next to {' and '.join(neighbours)}"


def _shown(classes: Classes, index: int) -> str:
    return NONE_OF_THESE if index == NO_CLASS else classes.short_names[index]


def _spell(classes: Classes, index: int) -> str:
    """So that it is read back as this class alone: ImageNet has two called crane."""
    spellings = (names[index] for names in (classes.short_names, classes.names, classes.wordnet_ids) if names)
    return next((name for name in spellings if classes.matches(name) == [index]), None) or str(index)


def _embed(file: Path) -> str:
    """Encoded anew, which leaves out its metadata, and suits any browser."""
    try:
        picture = preview(read_bytes(file), file)
    except InputError:
        return ""
    picture.thumbnail((LONGEST_SIDE, LONGEST_SIDE))
    picture.info.clear()
    picture.save(encoded := io.BytesIO(), "JPEG", quality=JPEG_QUALITY)
    return "data:image/jpeg;base64," + base64.b64encode(encoded.getvalue()).decode()
