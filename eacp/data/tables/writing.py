"""CSV in which a name stays text, whether a spreadsheet splits it at commas, semicolons or tabs.

Quotation marks protect only the first cell of a line. A spreadsheet that splits at another character meets the later
ones in the middle of what it takes for a cell, and ignores them.
"""

import json
import re
from collections.abc import Iterable
from typing import Any

SIGN = r"[=+\-@\uff1d\uff0b\uff0d\uff20]"
FORMULA = re.compile(rf"[\t\r]|\s*{SIGN}")
BEFORE_FORMULA = re.compile(rf'[,;\t\r\n](?=[ "]*{SIGN})')
# JSON spells out tabs and line ends by itself.
IN_JSON = re.compile(rf'[,;](?= *{SIGN})|;(?= *")')
NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def csv_line(cells: Iterable[Any], end: str) -> str:
    """As the csv module writes it, but semicolons and tabs are quoted too."""
    return ",".join(csv_cells("" if cell is None else str(cell) for cell in cells)) + end


def csv_cells(texts: Iterable[str]) -> list[str]:
    return ['"' + text.replace('"', '""') + '"' if NEEDS_QUOTES.search(text) else text for text in texts]


def inert_path(name: str) -> str:
    """For the first cell of a line. It is still the same path."""
    return f"./{name}" if FORMULA.match(name) else name


def inert_json(name: str) -> str:
    """For a list in a cell. A program reads the same name from it."""
    return IN_JSON.sub(lambda found: f"\\u{ord(found[0]):04x}", json.dumps(name, ensure_ascii=False))


def inert_text(text: str) -> str:
    """With an apostrophe wherever a formula could start."""
    return "'" * bool(FORMULA.match(text)) + BEFORE_FORMULA.sub(r"\g<0>'", text)
