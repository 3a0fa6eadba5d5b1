"""A table that lists image files and their labels."""

import csv
import io
from collections import Counter
from pathlib import Path

from eacp.data.imageset import ImageSet
from eacp.data.reading import TableSettings
from eacp.errors import InputError, list_some
from eacp.textfiles import read_text

USUAL = TableSettings()


def read_manifest(name: str, path: Path, settings: TableSettings = USUAL, image_folder: Path | None = None) -> ImageSet:
    text = read_text(path).lstrip()
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    rows = [[cell.strip() for cell in row] for row in csv.reader(io.StringIO(text), delimiter=delimiter)]
    header = [cell.lower() for cell in rows[0]] if rows else []
    if "file" not in header or "label" not in header:
        raise InputError(f"{path} has no columns 'file' and 'label'. Start it with the line: file,label")

    ids, labels, faults = [], [], []
    for number, row in enumerate(rows[1:], start=2):
        if not any(row):
            continue
        cells = dict(zip(header, row, strict=False))
        file, label = cells.get("file", "").replace("\\", "/"), cells.get("label", "")
        if not (path.parent / file).is_file():
            faults.append(f"row {number} names no file ('{file}')")
        elif not label or any(row[len(header) :]):
            faults.append(f"row {number} does not have one label")
        ids.append(file)
        labels.append(label)
    faults += [f"'{file}' is listed {count} times" for file, count in Counter(ids).items() if count > 1]
    if faults:
        raise InputError(f"{path}: {list_some(faults)}. Correct or remove those rows.")
    if not ids:
        raise InputError(f"{path} lists no images. Add a row for each.")
    return ImageSet(name, str(path.parent.absolute()), ids, labels)
