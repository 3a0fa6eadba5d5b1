"""Tell a table's header from the titles above it and the data below it, in a manifest and in a table of outputs."""

import re
from collections import Counter
from itertools import islice, pairwise
from pathlib import Path

from eacp.conformal.classes.names import whole_number
from eacp.data.tables import Row, is_fraction, is_numeric, names, to_number
from eacp.data.tables.columns import TableSettings
from eacp.data.tables.finder import ImageFinder
from eacp.data.tables.formats import SAMPLE_ROWS, read_table
from eacp.data.tables.names import has_image_suffix, key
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
        is_usual = any(key(cell) in names.ROW_NAMES + names.LABELS for cell in rows[-1].cells)
        if not (is_usual or len(rows) == 1) or any(re.fullmatch(r"-?\d*\.\d+(e.+)?", cell) for cell in cells):
            return
        if any(ImageFinder(path.absolute().parent).find_all(cells)):
            return
        if not is_usual:
            raise InputError(
                f"{path} has no rows, only a line that is a header or names a missing image. Add the rows."
            )
    raise InputError(f"{path} has only a header, and no rows. Save it again, with a row for each example.")


def split_manifest_header(
    path: Path, rows: list[Row], settings: TableSettings, finder: ImageFinder
) -> tuple[list[str] | None, list[Row]]:
    """The names of the columns, if there are any, and the rows of data."""
    flags = {key(name) for name in (settings.file_column, settings.label_column) if name and not name.isdigit()}
    known = names.USUAL | flags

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


def find_outputs_header(sample: list[Row]) -> tuple[list[str] | None, int]:
    """The names of the columns, if there are any, which may themselves be numbers, and where the data starts."""
    lower = sample[len(sample) // 2 :][:9]
    width = Counter(len(row.cells) for row in lower).most_common(1)[0][0]
    numeric = [
        index
        for index in range(width)
        if 2 * sum(bool(row.cell(index)) and is_numeric(row.cell(index)) for row in lower) > len(lower)
    ]
    header, start = None, 0
    for position, row in enumerate(sample):
        cells = [row.cell(index) for index in numeric]
        words = [cell for cell in cells if not is_numeric(cell)]
        if any(map(has_image_suffix, row.cells)) and row.filled > 1:
            break
        if header is None and (
            _numbers_the_columns(row, numeric) or _names_numeric_classes(row, sample[position + 1 :])
        ):
            return row.cells, position + 1
        if row.filled == 1 and len(numeric) > 1:  # a title, unless it is all that is left of a row of data
            if header is not None:
                break
            start = position + 1
        elif words and not any(map(is_fraction, cells)) and 2 * row.filled >= len(numeric):
            if header is not None and _likeness(row.cells) <= _likeness(header):
                break
            header, start = row.cells, position + 1
        elif header is None and 2 * row.filled < len(numeric) and not is_numeric(row.cells[0]):
            start = position + 1
        else:
            break
    return header, start


def _likeness(cells: list[str]) -> tuple[int, int]:
    """A header is wider than the title above it, and has more usual names than a row of units below."""
    return len(cells) - cells[1:].count(""), _count_usual(cells)


def _count_usual(cells: list[str]) -> int:
    return len(names.USUAL.intersection(map(key, cells)))


def _names_numeric_classes(row: Row, below: list[Row]) -> bool:
    """As in '3,5,8': whole numbers, all different, above rows that have hardly any."""
    numbers = [to_number(cell) for cell in row.cells if cell]
    if len(set(numbers)) < max(2, len(numbers)) or None in numbers or any(map(is_fraction, row.cells)):
        return False
    cells = [each.cell(index) for each in below for index, name in enumerate(row.cells) if name]
    is_plain = not any("." in cell or "," in cell for cell in row.cells)
    is_rising = len(numbers) > 2 and all(a is not None and b is not None and a < b for a, b in pairwise(numbers))
    return (is_plain or is_rising) and sum(map(is_fraction, cells)) > 0.9 * len(cells)


def _numbers_the_columns(row: Row, numeric: list[int]) -> bool:
    """As in ',0,1,2,label', which pandas writes."""
    digits = [cell for cell in row.cells if cell.removeprefix("-").isdecimal()]
    if len(digits) < 2 or any(map(is_fraction, row.cells)):
        return False
    if _count_usual(row.cells) or any(not is_numeric(row.cell(index)) for index in numeric):
        return len(set(digits)) == len(digits)
    numbers = [int(cell) for cell in digits]
    in_order = sorted(numbers) if len(numbers) > 3 else numbers
    return in_order in (list(range(len(numbers))), list(range(1, len(numbers) + 1)))
