"""Manifests parted by spaces, in which file names and class names may hold spaces too."""

import re

from eacp.data.tables import names
from eacp.data.tables.delimited import split_at_spaces
from eacp.data.tables.finder import ImageFinder
from eacp.data.tables.rows import Row

END_OF_FILE_NAME = re.compile(rf"{names.IMAGE_SUFFIX}(?=\s|$)")
MOST_WORDS = 12


def split_around_file(line: str, finder: ImageFinder) -> list[str]:
    """The words of a line, with the file's name as one."""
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
        if names.key(halves[0]) in names.FILES + names.IDS and names.key(halves[1]) in names.LABELS:
            return halves
    return words


def join_class_name(row: Row) -> Row:
    """For a table of files and labels alone: the words beside the file are one label."""
    file = next((index for index, cell in enumerate(row.cells) if names.has_image_suffix(cell)), 0)
    cells = [" ".join(row.cells[:file]), row.cells[file], " ".join(row.cells[file + 1 :])]
    return Row(row.number, [cell for cell in cells if cell])
