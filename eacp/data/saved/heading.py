"""Tell the header of a table of outputs, which may itself be numbers, from its titles and data."""

from collections import Counter
from itertools import pairwise

from eacp.data.saved.numbers import is_fraction, is_numeric, to_number
from eacp.data.tables import names
from eacp.data.tables.rows import Row

USUAL_NAMES = frozenset(names.FILES + names.IDS + names.LABELS + names.LOOSE_LABELS)


def find_header(sample: list[Row]) -> tuple[list[str] | None, int]:
    """The names of the columns, if there are any, and the position of the first row of data."""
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
        if any(map(names.has_image_suffix, row.cells)) and row.filled > 1:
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
    return len(USUAL_NAMES.intersection(map(names.key, cells)))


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
