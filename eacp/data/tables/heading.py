"""Tell a manifest's header from the titles above it and the data below it."""

import re
from itertools import islice
from pathlib import Path

from eacp.conformal.classes import whole_number
from eacp.data.reading import TableSettings
from eacp.data.tables import names
from eacp.data.tables.finder import ImageFinder
from eacp.data.tables.formats import SAMPLE_ROWS, read_table
from eacp.data.tables.names import has_image_suffix, key
from eacp.data.tables.rows import Row
from eacp.errors import InputError

MOST_HEADING_ROWS = 3
# An extension, a folder, or the serial number of an image or a WordNet id.
FILE_LIKE = re.compile(r"^\S+\.[A-Za-z]\w{1,3}$|^\S+[/\\]\S+$|^\S*\d{3}\S*$")


def refuse_empty(path: Path) -> None:
    """Without rows, nothing tells whether a table was meant to list images or outputs."""
    table = read_table(path, only_start=True)
    rows = list(islice(table.rows, MOST_HEADING_ROWS + 1))
    if not rows and not table.header:
        raise InputError(f"{path} is empty. Save it again, with a row for each example.")
    cells = [cell for row in rows for cell in row.cells]
    if rows:
        if table.header or len(rows) > MOST_HEADING_ROWS or any(map(has_image_suffix, cells)):
            return
        is_usual = any(key(cell) in names.FILES + names.IDS + names.LABELS for cell in rows[-1].cells)
        if not (is_usual or len(rows) == 1) or any(re.fullmatch(r"-?\d*\.\d+(e.+)?", cell) for cell in cells):
            return
        if any(ImageFinder(path.absolute().parent).find_all(cells)):
            return
        if not is_usual:
            raise InputError(
                f"{path} has no rows, only a line that is a header or names a missing image. Add the rows."
            )
    raise InputError(f"{path} has only a header, and no rows. Save it again, with a row for each example.")


def split_header(
    path: Path, rows: list[Row], settings: TableSettings, finder: ImageFinder
) -> tuple[list[str] | None, list[Row]]:
    """The names of the columns, if there are any, and the rows of data."""
    flags = {key(name) for name in (settings.file_column, settings.label_column) if name and not name.isdigit()}
    known = {*names.FILES, *names.IDS, *names.LABELS, *names.LOOSE_LABELS, *flags}

    def names_an_image(row: Row) -> bool:
        cells = (cell for cell in row.cells if key(cell) not in known)
        return any(has_image_suffix(cell) or any(map(has_image_suffix, finder.as_written(cell))) for cell in cells)

    def count_known(row: Row) -> int:
        return len(known.intersection(map(key, row.cells)))

    sample = rows[:SAMPLE_ROWS]
    narrow = sum(row.filled == 1 for row in sample[len(sample) // 2 :]) > len(sample) / 4
    is_data = [names_an_image(row) for row in sample]
    # A header has two usual names, or one and nothing like a file: a class can be called 'file' or 'target'.
    usual = [
        index
        for index, row in enumerate(sample)
        if (count_known(row) > 1 and not any(map(has_image_suffix, row.cells)))
        or (
            count_known(row) == 1
            and (narrow or row.filled > 1)
            and not any(is_data[: index + 1])
            and not any(FILE_LIKE.match(cell) for above in sample[: index + 1] for cell in above.cells[:1])
        )
    ]
    if usual:
        best = max(reversed(usual), key=lambda index: count_known(sample[index]))
        header = sample[best].cells
        first = next(index for index in usual if sample[index].cells == header)
        # Sorting a file can move its header down, and joining two repeats it.
        above = [row for row, data in zip(sample[:first], is_data, strict=False) if data and (narrow or row.filled > 1)]
        return header, above + [row for row in rows[first:] if row.cells != header]
    return _split_unusual_header(path, rows, is_data, narrow)


def _split_unusual_header(
    path: Path, rows: list[Row], is_data: list[bool], narrow: bool
) -> tuple[list[str] | None, list[Row]]:
    sample = rows[: len(is_data)]
    with_suffixes = any(has_image_suffix(cell) for row in sample for cell in row.cells)
    numbering = [cell for cell in rows[0].cells if cell]
    if numbering == [str(n) for n in range(len(numbering))] and (with_suffixes or not is_data[0]) and len(rows) > 1:
        return None, rows[1:]  # pandas numbers the columns that have no names

    def is_entry(index: int) -> bool:
        row, below = sample[index], sample[index + 1 :]
        if is_data[index] or (row.filled == 1 and not narrow):
            return is_data[index]
        return any(
            FILE_LIKE.match(cell) or whole_number(cell) is not None or any(other.cell(at) == cell for other in below)
            for at, cell in enumerate(row.cells)
            if cell
        )

    start = next(filter(is_entry, range(len(sample))), 0)
    if start == 0 or (rows[start - 1].filled == 1 and not narrow):
        return None, rows[start:]
    above = rows[start - 1]
    if not with_suffixes:
        raise InputError(
            f"{path}: row {above.number} ('{next(filter(None, above.cells))[:80]}') is either a header or an image "
            "that is missing. Name the columns with --file-column and --label-column, or correct the row."
        )
    return above.cells, rows[start:]
