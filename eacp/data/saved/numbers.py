"""Numbers as tables spell them."""

import re

MISSING = frozenset({"", "na", "n/a", "#n/a", "null", "none"})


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
    """The items of '[0.1, 0.9]', or of '[0.1 0.9]' as NumPy prints it."""
    return re.findall(r"[^\s,]+", cell[1:-1]) if cell.startswith("[") and cell.endswith("]") else None


def is_numeric(cell: str) -> bool:
    items = split_list(cell)
    return to_number(items[0] if items else cell) is not None
