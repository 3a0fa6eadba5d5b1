"""A table that lists image files and their labels."""

import os
import re
from collections import defaultdict
from functools import partial
from pathlib import Path, PureWindowsPath

from eacp.data.imageset import ImageSet
from eacp.data.listing import SHOWN_OF_A_KIND
from eacp.data.tables import Column, Row, names, positions, to_columns
from eacp.data.tables.columns import TableSettings, choose_labels, find_named, naming_rows, refuse_near_miss
from eacp.data.tables.delimited import split_at_spaces
from eacp.data.tables.finder import ImageFinder
from eacp.data.tables.formats import SAMPLE_ROWS, read_table
from eacp.data.tables.groups import split_groups
from eacp.data.tables.headers import split_manifest_header
from eacp.data.tables.names import has_image_suffix, key
from eacp.errors import InputError, list_some

USUAL = TableSettings()
END_OF_FILE_NAME = re.compile(rf"{names.IMAGE_SUFFIX}(?=\s|$)")
MOST_WORDS = 12


class NoRowsError(InputError):
    """The table is empty, or only a header."""


def read_manifest(name: str, path: Path, settings: TableSettings = USUAL, image_folder: Path | None = None) -> ImageSet:
    """Faults of single rows are kept in the result, for `class_indices` or `refuse_faults` to raise."""
    root = (image_folder or path.parent).absolute()
    finder = ImageFinder(root)
    header, rows = _read_rows(path, settings, finder)
    columns = to_columns(header or positions(max(len(row.cells) for row in rows)), rows)
    files = _choose_files(path, columns, settings.file_column, finder)
    grouping, others = split_groups(path, columns, settings)
    others = [column for column in others if column is not files]
    labels = choose_labels(path, others, settings.label_column, headed=header is not None)

    found = finder.find_all(files.cells)
    ids = [fitting[0] if fitting else cell for cell, fitting in zip(files.cells, found, strict=True)]
    faults = _find_faults(rows, files, found, len(columns))
    numbers = [row.number for row in rows]
    return ImageSet(name, str(root), ids, labels, row_numbers=numbers, faults=faults, **grouping._asdict())


def _read_rows(path: Path, settings: TableSettings, finder: ImageFinder) -> tuple[list[str] | None, list[Row]]:
    table = read_table(path, split_spaced=partial(_split_around_file, finder=finder))
    header, rows = table.header, list(table.rows)
    if header is None and rows:
        header, rows = split_manifest_header(path, rows, settings, finder)
        rows = [row for row in rows if not _is_comment(row, finder)]
    if not rows:
        raise NoRowsError(f"{path} lists no images. Add a row for each.")
    if table.spaced and len(header or ()) in (0, 2):
        rows = [_join_class_name(row) for row in rows]
    if header and all(len(row.cells) == len(header) + 1 and row.cells[0].isdigit() and row.cells[-1] for row in rows):
        header = ["", *header]  # R gives its row names no heading
    return header, rows


def _is_comment(row: Row, finder: ImageFinder) -> bool:
    return row.cells[0].startswith("# ") and not finder.as_written(row.cells[0])


def _choose_files(path: Path, columns: list[Column], wanted: str | None, finder: ImageFinder) -> Column:
    if named := find_named(columns, wanted):
        return named[0]
    usual = naming_rows(columns)
    refuse_near_miss(path, [column for column in columns if column not in usual], wanted, "--file-column")

    def with_suffixes(among: list[Column]) -> list[Column]:
        return [column for column in among if any(map(has_image_suffix, column.cells[:SAMPLE_ROWS]))]

    def with_files(among: list[Column]) -> list[Column]:
        found = [column for column in among if any(finder.find_all(column.cells[:SAMPLE_ROWS]))]
        return [column for column in found if len(set(column.cells)) == len(column.cells)] or found

    unlike_labels = [column for column in columns if key(column.name) not in names.LABELS]
    candidates = (
        with_suffixes(usual)
        or (usual if len(usual) == 1 and key(usual[0].name) in names.FILES else [])
        or with_suffixes(columns)
        or with_files([column for column in usual if key(column.name) != "id"])
        or with_files(usual or unlike_labels)
        or usual[:1]
    )
    if len({tuple(PureWindowsPath(cell).stem for cell in column.cells[:SAMPLE_ROWS]) for column in candidates}) == 1:
        return next((column for column in candidates if any(map(finder.as_written, column.cells[:9]))), candidates[0])
    listed = list_some([f"'{column.name[:40]}'" for column in candidates or columns])
    problem = "several columns of images:" if candidates else "no column that names images among"
    raise InputError(f"{path} has {problem} {listed}. Head one 'file', or choose it with --file-column.")


def _find_faults(rows: list[Row], files: Column, found: list[list[str]], width: int) -> list[str]:
    """One entry for each kind of fault, so that a thousand of one kind do not hide another."""
    missing, unclear, ragged = [], [], []
    rows_of = defaultdict(list)
    for row, cell, fitting in zip(rows, files.cells, found, strict=True):
        if not fitting:
            missing.append(f"row {row.number} ('{cell[:200]}')")
        elif len(fitting) > 1:
            unclear.append(f"row {row.number} ({' or '.join(fitting[:2])})")
        else:
            rows_of[os.path.normpath(fitting[0])].append(str(row.number))
        if any(row.cells[width:]):
            ragged.append(f"row {row.number}")
    repeated = [f"'{file}' (rows {list_some(numbers, 3)})" for file, numbers in rows_of.items() if len(numbers) > 1]
    kinds = {
        "no such file in": missing,
        "several files fit": unclear,
        "listed more than once:": repeated,
        "more cells than the header (is a name unquoted?) in": ragged,
    }
    return [f"{kind} {list_some(faults, SHOWN_OF_A_KIND)}" for kind, faults in kinds.items() if faults]


def _split_around_file(line: str, finder: ImageFinder) -> list[str]:
    """The words of a line that only spaces part, with the file's name, which may hold some, as one."""
    words = split_at_spaces(line)
    if '"' in line or not 1 < len(words) <= 2 * MOST_WORDS:
        return words
    spans = [word.span() for word in re.finditer(r"\S+", line)]
    if suffix := END_OF_FILE_NAME.search(line):
        end = suffix.end()
        starts = [start for start, _ in spans if start < end]
        start = next((start for start in starts if len(starts) == 1 or finder.as_written(line[start:end])), 0)
        return [*line[:start].split(), line[start:end], *line[end:].split()]
    for _, end in reversed(spans[1:MOST_WORDS]):
        if finder.as_written(line[:end]):
            return [line[:end], *line[end:].split()]
    for cut in range(1, len(words)):
        halves = [" ".join(words[:cut]), " ".join(words[cut:])]
        if key(halves[0]) in names.ROW_NAMES and key(halves[1]) in names.LABELS:
            return halves
    return words


def _join_class_name(row: Row) -> Row:
    """For a table of files and labels alone: the words beside the file are one label."""
    file = next((index for index, cell in enumerate(row.cells) if has_image_suffix(cell)), 0)
    cells = [" ".join(row.cells[:file]), row.cells[file], " ".join(row.cells[file + 1 :])]
    return Row(row.number, [cell for cell in cells if cell])
