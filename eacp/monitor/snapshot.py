"""The whole lines of a text table that a program may be writing at this moment."""

import codecs
import csv
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from eacp.data.tables.delimited import DELIMITERS, long_cells
from eacp.data.tables.formats import JSON_NAME
from eacp.data.textfiles import code_page, decode_json, read_content, read_text

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# So many whole rows inside one cell show a quotation mark that will never be closed.
MOST_ROWS_IN_A_CELL = 20


class Snapshot(NamedTuple):
    text: str
    """With empty lines in place of faulty ones, so that rows keep their numbers."""
    faults: dict[int, str]
    has_more: bool
    """Whether an unfinished end was left out."""
    ends_open: bool
    """Whether the last line was taken without its line break, so that it may yet grow."""


def take_snapshot(path: Path, *, is_abandoned: bool) -> Snapshot:
    text = _decode(path)
    if re.match(r"\s*\[\s*\{", text):  # one JSON list, which is whole or not
        return Snapshot(text, {}, has_more=False, ends_open=False)
    # A writer that kept its place in a truncated file leaves zeros before its next line.
    *lines, last = (line.lstrip("\0") for line in text.split("\n"))
    is_json = bool(re.match(r'[\s\0]*\{\s*"', text) or JSON_NAME.search(path.name))
    is_whole = is_json and _is_record(last)
    is_taken = bool(last.strip()) and (is_whole or is_abandoned)
    lines += [last] * is_taken
    faults = {number: "holds bytes that are not text" for number, line in enumerate(lines, 1) if "\0" in line}
    end = len(lines)
    if is_json:
        faults |= {n: "is no JSON object" for n, line in enumerate(lines, 1) if line.strip() and not _is_record(line)}
    elif '"' in text:
        with long_cells():
            strays, end = _find_open_quotes([line.replace("\0", "") for line in lines], is_abandoned)
        faults |= dict.fromkeys(strays, "has a quotation mark that is not closed, or not doubled")
    whole = "".join("\n" if number in faults else f"{line}\n" for number, line in enumerate(lines[:end], 1))
    has_more = end < len(lines) or (bool(last.strip()) and not is_taken)
    return Snapshot(whole, faults, has_more, is_taken and not is_whole and len(lines) not in faults)


def _decode(path: Path) -> str:
    content = read_content(path)
    encoding = next((encoding for mark, encoding in MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and content[:4].count(0) == 2:
        return read_text(path)
    if encoding == "utf-8":
        text = "".join(map(_decode_line, content.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))
    else:
        text = codecs.getincrementaldecoder(encoding)("replace").decode(content)
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _decode_line(line: bytes) -> str:
    """Each by itself, so that a later line cannot change how an earlier one reads."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode(code_page(line), "replace")


def _is_record(line: str) -> bool:
    line = line.strip().strip("\ufeff,")
    try:
        value, end = decode_json(json.JSONDecoder(), line)
    except ValueError:
        return False
    return isinstance(value, dict) and end == len(line)


def _find_open_quotes(lines: list[str], is_abandoned: bool) -> tuple[list[int], int]:
    """The lines whose quotation mark would swallow other rows, and how many lines come before a half-written cell."""
    header = next((line for line in lines if re.search(rf"[{DELIMITERS}]|^\w+$", line)), "")
    delimiter = max("," + DELIMITERS, key=header.count)
    # Many corpora part their cells by tabs and quote nothing. The last line alone may be the start of a quoted cell.
    may_be_unquoted = delimiter == "\t" and len({line.count("\t") for line in lines if line}) == 1
    strays: list[int] = []
    start = 0

    def lines_from(first: int) -> Iterator[str]:
        yield from (lines[place] + "\n" for place in range(first, len(lines)))
        raise EOFError

    while start < len(lines):
        if '"' not in lines[start]:
            start += 1
            continue
        reader = csv.reader(lines_from(start), delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            next(reader)
            start += reader.line_num
            continue
        except EOFError:
            swallowed = sum(line.count(delimiter) >= header.count(delimiter) > 0 for line in lines[start + 1 :])
            if may_be_unquoted and (swallowed or is_abandoned):
                return [], len(lines)
            if not is_abandoned and swallowed < MOST_ROWS_IN_A_CELL:
                return strays, start
            strays.append(start + 1)
        except csv.Error:
            if may_be_unquoted:
                return [], len(lines)
            strays.append(start + 1)
        start += 1
    return strays, len(lines)
