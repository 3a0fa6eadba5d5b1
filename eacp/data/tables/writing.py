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


def csv_line(cells: Iterable[Any], end: str) -> str:
    """As the csv module writes it, but semicolons and tabs are quoted too."""
    texts = ("" if cell is None else str(cell) for cell in cells)
    return (
        ",".join('"' + text.replace('"', '""') + '"' if re.search(r'[,;"\t\r\n]', text) else text for text in texts)
        + end
    )


def inert_path(name: str) -> str:
    """For the first cell of a line. It is still the same path."""
    return f"./{name}" if FORMULA.match(name) else name


def inert_names(names: list[str]) -> str:
    """A list as JSON, from which a program reads the same names."""
    texts = (json.dumps(name, ensure_ascii=False) for name in names)
    return "[" + ", ".join(IN_JSON.sub(lambda found: f"\\u{ord(found[0]):04x}", text) for text in texts) + "]"


def inert_text(text: str) -> str:
    """With an apostrophe wherever a formula could start."""
    return "'" * bool(FORMULA.match(text)) + BEFORE_FORMULA.sub(r"\g<0>'", text)
