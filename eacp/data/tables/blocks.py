"""Many rows of numbers at once, where they are so plain that they can be read in only one way.

Nothing here judges a file or raises an error. Whatever is in doubt is left where it is, to be read row by row.
"""

import csv
from collections.abc import Iterator
from itertools import chain
from typing import Any, Self

import numpy as np

from eacp.conformal.arrays import Floats
from eacp.data.tables import Block, Wanted, as_text, tidy

FEWEST_CHARACTERS, MOST_CHARACTERS = 2**16, 2**23
RECORDS_AT_ONCE = 256


class Lines:
    """The lines of a text, which are taken one by one or in blocks."""

    def __init__(self, text: str, delimiter: str = "") -> None:
        self._text, self._delimiter = text, delimiter
        self._place, self._doubted_until, self._reach = 0, 0, FEWEST_CHARACTERS
        self.taken = 0

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> str:
        if self._place == len(self._text):
            raise StopIteration
        start, self._place = self._place, self._end_of_line(self._place)
        self.taken += 1
        return self._text[start : self._place]

    def blocks(self, wanted: Wanted) -> Iterator[Block]:
        """Blocks grow while all is plain, and start small again after one that is not, so an odd row costs little."""
        while self._doubted_until <= self._place < len(self._text):
            end = self._end_of_line(self._place + self._reach)
            text = self._text[self._place : end]
            lines = text.removesuffix("\n").split("\n")
            numbers = [number for number, line in enumerate(lines, self.taken + 1) if line]
            is_plain = max(map(len, lines)) <= csv.field_size_limit() and _is_plain(text, self._delimiter)
            if is_plain and (block := _read_block(text, self._delimiter, numbers, wanted)):
                self._place, self._reach = end, min(2 * self._reach, MOST_CHARACTERS)
                self.taken += len(lines)
                yield block
            elif self._reach > FEWEST_CHARACTERS:
                self._reach = FEWEST_CHARACTERS
            else:
                self._doubted_until = end

    def _end_of_line(self, place: int) -> int:
        return self._text.find("\n", place) + 1 or len(self._text)


class Records:
    """Parsed JSON, each record with its number. In blocks, its floats are spared the way through text."""

    def __init__(self, records: list[tuple[int, dict[str, Any]]], header: list[str]) -> None:
        self._records, self._header = records, header
        self._place, self._doubted_until = 0, 0

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> tuple[int, dict[str, Any]]:
        if self._place == len(self._records):
            raise StopIteration
        self._place += 1
        return self._records[self._place - 1]

    def blocks(self, wanted: Wanted) -> Iterator[Block]:
        while self._doubted_until <= self._place < len(self._records):
            numbers, records = zip(*self._records[self._place : self._place + RECORDS_AT_ONCE], strict=True)
            values = _from_records(records, [self._header[position] for position in wanted.outputs], wanted.classes)
            if values is not None and wanted.accepts(values):
                self._place += len(records)
                texts = [[as_text(record.get(self._header[at])) for record in records] for at in wanted.texts]
                yield Block(list(numbers), values, texts)
            else:
                self._doubted_until = self._place + len(records)


def _from_records(records: tuple[dict[str, Any], ...], names: list[str], classes: int) -> Floats | None:
    rows: list[Any] = [record.get(names[0]) if len(names) == 1 else [*map(record.get, names)] for record in records]
    if not all(isinstance(row, list) and len(row) == classes for row in rows):
        return None
    if not set(map(type, chain.from_iterable(rows))) <= {float, int}:
        return None
    try:
        values = np.array(rows, dtype=np.float64)
    except OverflowError:
        return None
    return values if len(names) == 1 else values + 0.0  # as a cell of its own, -0.0 is spelled 0


def _is_plain(text: str, delimiter: str) -> bool:
    """Whether each line is a row that pyarrow cuts as we do: quotation marks stand only around whole cells."""
    if text.startswith("\ufeff"):  # which pyarrow drops
        return False
    if delimiter != " " and '"' not in text:
        return True
    import pyarrow.compute as pc

    cell = r"[!$-~]+" if delimiter == " " else rf'(?:"(?:[^"\n]|"")*"|[^"\n{delimiter}]*)'
    line = rf"(?:{cell}(?:[{delimiter}]{cell})*)?"
    return bool(pc.match_substring_regex(_as_array(text), rf"\A{line}(?:\n{line})*\z")[0].as_py())


def _as_array(text: str) -> Any:
    import pyarrow as pa

    content = text.encode()
    offsets = np.array([0, len(content)], np.int32)
    return pa.Array.from_buffers(pa.binary(), 1, [None, pa.py_buffer(offsets), pa.py_buffer(content)])


def _read_block(text: str, delimiter: str, numbers: list[int], wanted: Wanted) -> Block | None:
    if len(wanted.outputs) > 1:
        values, texts = _parse(text, delimiter, wanted)
    else:
        _, texts = _parse(text, delimiter, wanted._replace(outputs=[], texts=[*wanted.texts, *wanted.outputs]))
        values = _from_lists(texts.pop(), wanted.classes) if texts else None
    if values is None or len(values) != len(numbers) or not wanted.accepts(values):
        return None
    return Block(numbers, values, texts)


def _from_lists(cells: list[str], classes: int) -> Floats | None:
    """The insides of lists like '[0.1, 0.9]' make a table of their own."""
    text = "\n".join(cell[1:-1] for cell in cells)
    if '"' in text or not text.isascii() or not all(cell.startswith("[") and cell.endswith("]") for cell in cells):
        return None
    return _parse(text, ",", Wanted(classes, list(range(classes)), classes, []))[0]


def _parse(text: str, delimiter: str, wanted: Wanted) -> tuple[Floats | None, list[list[str]]]:
    """pyarrow rounds each number as `float` does, and takes no spelling but of NaN that `float` would refuse."""
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    outputs, texts = ([str(position) for position in each] for each in (wanted.outputs, wanted.texts))
    conversion = arrow_csv.ConvertOptions(
        column_types=dict.fromkeys(outputs, pa.float64()) | dict.fromkeys(texts, pa.string()),
        include_columns=outputs + texts,
        null_values=[],
        decimal_point=wanted.decimal_point,
    )
    reading = arrow_csv.ReadOptions(column_names=[str(position) for position in range(wanted.width)])
    parsing = arrow_csv.ParseOptions(delimiter=delimiter)
    try:
        table = arrow_csv.read_csv(pa.py_buffer(text.encode()), reading, parsing, conversion)
    except pa.ArrowInvalid:
        return None, []
    parts = [batch.to_tensor().to_numpy() for batch in table.select(outputs).to_batches() if outputs and len(batch)]
    return np.concatenate(parts) if parts else None, [tidy(table[name].to_pylist()) for name in texts]
