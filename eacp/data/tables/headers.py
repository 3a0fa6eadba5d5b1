"""Find the header's line among a text's or a spreadsheet's rows, and cut the others into columns."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from eacp.conformal.classes import headings
from eacp.data.tables import SAMPLE_ROWS, Column, Table, as_text, is_fraction, to_number
from eacp.data.tables.names import TEXT, has_image_suffix
from eacp.data.textfiles import as_seen

USUAL = frozenset((TEXT, *headings.ROW_NAMES, *headings.LABELS, *headings.LOOSE_LABELS))
MOST_TITLES = 10


class Row(NamedTuple):
    number: int
    cells: list[str]

    @property
    def extent(self) -> int:
        """Without the empty cells at its end."""
        return next((place for place in range(len(self.cells), 0, -1) if as_text(self.cells[place - 1])), 0)


def count_usual(row: Row) -> float:
    """Names such as id and label. A table of texts may have no other, so 'text' outweighs any one word of a title."""
    keys = {headings.key(cell) for cell in row.cells[:20] + row.cells[-20:] if len(cell) < 40}
    return len(keys & USUAL) + 0.5 * (TEXT in keys) if keys & USUAL and not is_data(row) else 0


def is_data(row: Row) -> bool:
    cells = map(as_text, row.cells[:40])
    return _has_fractions(row) or any(has_image_suffix(cell) or re.match(r"\[ *-?\d", cell) for cell in cells)


def _has_fractions(row: Row) -> bool:
    return sum(is_fraction(as_text(cell)) for cell in row.cells[:40]) > 1


def find_header(sample: Sequence[Row]) -> tuple[Row | None, int]:
    """The header, if there is one, and the place of the first row that is no title.

    It is the first line with the most usual names. Failing that, it is as wide as the table, and above all data.
    """

    def usual(row: Row) -> float:
        """A class can be called 'text', and then stands in several rows."""
        words = [(place, cell) for place, cell in enumerate(row.cells[:20]) if headings.key(cell[:40]) in USUAL]
        others = (other.cells for other in sample if other.cells != row.cells and len(other.cells) == len(row.cells))
        is_class = len(words) == 1 and any(cells[words[0][0]] == words[0][1] for cells in others)
        return 0 if is_class and row is not sample[0] else count_usual(row)

    best = max(sample, key=usual)
    if usual(best) > 1:
        return best, sample.index(best)
    width = Counter(row.extent for row in sample[len(sample) // 2 :]).most_common(1)[0][0]
    wide = [place for place, row in enumerate(sample) if row.extent >= min(width, 2)]
    start = next((place for place in wide if _is_example(sample, place)), len(sample))
    above = [sample[place] for place in wide if place < start][:MOST_TITLES]
    # One with too few names is still the header: were it passed over, the classes would lose their names unnoticed.
    above = [row for row in above if row.extent >= width or count_usual(row)] or above[-1:]
    if not above or 2 * above[0].extent < width:
        return None, start if start < len(sample) else 0
    if start <= MOST_TITLES and any(map(_has_fractions, sample[start : start + 1])):
        # Words above numbers are no rows, so the nearest line that tells the columns apart is their header.
        above = [row for row in reversed(above) if len(set(row.cells)) >= row.extent] or above
    best = max(above, key=lambda row: (min(row.extent, width), usual(row), all(row.cells[1:width])))
    return best, sample.index(best)


def _is_example(sample: Sequence[Row], place: int) -> bool:
    cells = [cell for cell in map(as_text, sample[place].cells) if cell]
    numbers = [cell for cell in cells if to_number(cell) is not None]
    if is_data(sample[place]) or count_usual(sample[place]):
        return is_data(sample[place])
    if len(numbers) < len(cells):
        return len(cells) == 2 and len(numbers) == 1 and not any(map(_has_fractions, sample[place:]))
    # Classes may be called 0, 1, 2 or 3, 5, 8, but then no two alike, and fractions follow.
    if cells == [*map(str, range(len(cells)))]:
        return False
    are_names = len(set(cells)) == len(cells) > 2 and all(cell.lstrip("-").isdecimal() for cell in cells)
    return not (are_names and any(map(is_data, sample[place + 1 :])))


def column_names(header: Row | None, rows: Sequence[Row]) -> list[str]:
    if header is None:
        return [str(place + 1) for place in range(max(row.extent for row in rows))]
    names = [as_seen(cell) for cell in header.cells]
    is_from_r = all(row.extent == len(names) + 1 and row.cells[0].isdecimal() for row in rows)
    return ["", *names] if rows and is_from_r else names  # R gives its row names no heading


def from_rows(path: Path, all_rows: Iterable[Row]) -> Table:
    # In a table of one column, a cell that is there but empty is an empty text.
    rows = [row for row in all_rows if row.cells == [""] or any(map(as_text, row.cells))]
    if not (sample := [row for row in rows[:SAMPLE_ROWS] if row.extent]):
        return Table(path, [], [])
    header, start = find_header(sample)
    # Sorting a sheet can move its header down.
    moved = [row for row in sample[:start] if header and row.extent >= header.extent > 1 and _starts_as_data(row)]
    rows = moved + rows[rows.index(sample[start]) + bool(header) :]
    names = column_names(header, rows[:SAMPLE_ROWS])
    if len(names) > 1:
        rows = _joined([row for row in rows if row.cells != [""] and not _is_comment(row)], names)
    overlong = [row.number for row in rows if len(row.cells) > len(names) and row.extent > len(names)]
    cells = [*map(list, zip_longest(*(row.cells for row in rows), fillvalue=""))]
    cells += [[""] * len(rows)] * (len(names) - len(cells))
    columns = [Column(name, each) for name, each in zip_longest(names, cells, fillvalue="")]
    if header:
        columns = [column for column in columns if column.name or any(column.cells)]
    else:
        columns = [column for at, column in enumerate(columns) if any(any(each.cells) for each in columns[: at + 1])]
    return Table(path, columns, [row.number for row in rows], header is not None, overlong)


def _starts_as_data(row: Row) -> bool:
    return is_data(row) or row.cells[0].isdecimal()


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("# ") and len(row.cells) == 1


def _joined(rows: list[Row], names: list[str]) -> list[Row]:
    """Joined files repeat their header, perhaps with its columns in another order."""

    def fold(cell: str) -> str:
        return as_seen(cell).removeprefix("# ").casefold()

    wanted = [*map(fold, names)]
    if sorted(wanted) == ["0", "1"]:  # which a row can be too
        return rows
    known, order, kept = set(wanted), None, []
    for row in rows:
        if fold(row.cells[0]) in known and sorted(own := [*map(fold, row.cells)]) == sorted(wanted):
            order = None if own == wanted else [own.index(name) for name in wanted]
        elif order and len(row.cells) <= len(order):
            kept.append(Row(row.number, [row.cells[place] if place < len(row.cells) else "" for place in order]))
        else:
            kept.append(row)
    return kept
