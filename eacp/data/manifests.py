"""A table that lists image files and their labels."""

import os
import re
from collections import defaultdict
from pathlib import Path, PureWindowsPath

from eacp.conformal.classes.headings import FILES, LABELS, ROW_NAMES, key
from eacp.data.imageset import ImageSet
from eacp.data.listing import describe_faults
from eacp.data.tables import Column, Table
from eacp.data.tables.columns import TableSettings, find_named, has_images, listed, only_named, read_groups, read_labels
from eacp.data.tables.finder import ImageFinder
from eacp.data.tables.formats import open_table
from eacp.data.tables.names import has_image_suffix
from eacp.errors import InputError, list_some, setting

USUAL = TableSettings()


class NoRowsError(InputError):
    """The table is empty, or only a header."""


def read_manifest(name: str, path: Path, settings: TableSettings = USUAL, image_folder: Path | None = None) -> ImageSet:
    """Faults of single rows are kept in the result, for `class_indices` or `refuse_faults` to raise."""
    root, table = (image_folder or path.parent).absolute(), open_table(path)
    if not table.numbers:
        raise NoRowsError(f"{path} lists no images. Add a row for each.")
    finder = ImageFinder(root)
    files = only_named(table, settings.file_column, "file_column") or _choose_files(table, finder)
    if (
        table.is_named
        and key(files.name) not in ROW_NAMES
        and any(map(has_image_suffix, finder.as_written(files.name)))
    ):
        raise InputError(f"{path} has no header, and its files no suffixes. Add a first line such as: file,label")
    labelled = read_groups(table, settings) | read_labels(table, [c for c in table.columns if c is not files], settings)
    found = finder.find_all(files.cells)
    ids = [fitting[0] if fitting else cell for cell, fitting in zip(files.cells, found, strict=True)]
    return ImageSet(
        name, str(root), ids, row_numbers=table.numbers, faults=_find_faults(table, files, found), **labelled
    )


def lists_images(table: Table) -> bool:
    root = table.path.absolute().parent
    finder = ImageFinder(root)

    def names_images(column: Column) -> bool:
        cells = column.head
        if 2 * sum(has_image_suffix(cell) and "://" not in cell for cell in cells) > sum(map(bool, cells)):
            return True
        # Names without a suffix. A search of all subfolders is slow, so it takes a sign that they are there.
        is_plain = key(column.name) in ROW_NAMES and re.fullmatch(r"[\w-]{1,200}", cells[0])
        is_near = key(column.name) in FILES or (is_plain and any(root.glob(f"*/{cells[0]}.*")))
        found = finder.find_all(cells) if is_near else map(finder.as_written, cells)
        return 2 * sum(any(map(has_image_suffix, files)) for files in found) > len(cells)

    return bool(table.numbers) and any(names_images(column) for column in table.columns if not column.is_typed_number)


def _choose_files(table: Table, finder: ImageFinder) -> Column:
    usual = [column for name in ROW_NAMES for column in find_named(table.columns, name)]
    others = [column for column in table.columns if key(column.name) not in LABELS]
    candidates = (
        [*filter(has_images, usual)]
        or [*filter(has_images, others)]
        or [column for column in (usual or others) if any(finder.find_all(column.head))][:1]
        or usual[:1]
    )
    if len({tuple(PureWindowsPath(cell).stem for cell in column.head) for column in candidates}) == 1:
        return next((column for column in candidates if any(map(finder.as_written, column.head[:9]))), candidates[0])
    problem = "several columns of images:" if candidates else "no column that names images among"
    raise InputError(
        f"{table.path} has {problem} {listed(candidates or table.columns)}. "
        f"Head one 'file', or choose it with {setting('file_column')}."
    )


def _find_faults(table: Table, files: Column, found: list[list[str]]) -> list[str]:
    missing, unclear = [], []
    rows_of = defaultdict(list)
    for number, cell, fitting in zip(table.numbers, files.cells, found, strict=True):
        if not fitting:
            missing.append(f"row {number} ('{cell[:200]}')")
        elif len(fitting) > 1:
            unclear.append(f"row {number} ({' or '.join(fitting[:2])})")
        else:
            rows_of[os.path.normpath(fitting[0])].append(str(number))
    repeated = [f"'{file}' (rows {list_some(numbers, 3)})" for file, numbers in rows_of.items() if len(numbers) > 1]
    return describe_faults(
        {
            "no such file in": missing,
            "several files fit": unclear,
            "listed more than once:": repeated,
            "more cells than the header (is a name unquoted?) in": [f"row {number}" for number in table.overlong],
        }
    )
