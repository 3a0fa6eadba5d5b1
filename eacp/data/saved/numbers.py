"""Numbers as tables spell them."""

import re

MISSING = frozenset({"", "na", "n/a", "#n/a", "null", "none"})
LIST = re.compile(r"(?:array\(|tensor\()?\[(.*)\](?:(?:,\s*\w+=[^\[\]]*)?\))?", re.DOTALL)
SCALAR = re.compile(r"(?:np\.float\d+|tensor)\(([^(),]*)\)")


def to_number(cell: str, *, decimal_comma: bool = True) -> float | None:
    """The cell's value, NaN if it is marked as missing, or None if it is no number."""
    if cell.lower() in MISSING:
        return float("nan")
    text = cell.replace("−", "-").removesuffix("%")
    try:
        return None if "_" in text else float(text.replace(",", ".") if decimal_comma else text)
    except ValueError:
        return None


def is_fraction(cell: str) -> bool:
    number = to_number(cell)
    return number is not None and number == number and not number.is_integer()


def split_list(cell: str) -> list[str] | None:
    """The items of '[0.1, 0.9]', and of lists as NumPy and PyTorch print them."""
    if not (found := LIST.fullmatch(cell)):
        return None
    return re.findall(r"[^\s,]+", SCALAR.sub(r"\1", found[1]) if "(" in found[1] else found[1])


def is_numeric(cell: str) -> bool:
    items = split_list(cell)
    return to_number(items[0] if items else cell) is not None
