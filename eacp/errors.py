"""What eacp raises and warns, and how it words a mistake."""

import difflib
import importlib.metadata
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class EacpError(Exception):
    """Base of every error that eacp raises on purpose."""


class InputError(EacpError, ValueError):
    """An argument, file or setting cannot be used as given."""


class NeedsAccountError(InputError):
    """Data is absent, and only its user can get it."""


class DownloadError(EacpError):
    """A download failed in a way that another try may cure."""


class CacheError(EacpError):
    """The cache cannot be read or written."""


class EacpWarning(UserWarning):
    """The result stands, but may not be what was hoped for."""


def warn(message: str) -> None:
    warnings.warn(message, EacpWarning, stacklevel=3)


def suggest(name: str, known: Iterable[str], otherwise: str = "") -> str:
    """A sentence that offers the known name nearest to a mistyped one."""
    by_lower_case = {option.lower(): option for option in known}
    close = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    return f"Did you mean '{by_lower_case[close[0]]}'?" if close else otherwise


def suggest_path(missing: Path) -> str:
    """The same for the first part of a path that does not exist."""
    while not missing.parent.exists():
        missing = missing.parent
    return suggest(missing.name, (path.name for path in missing.parent.glob("*")), "Check the path.")


def check_choice(what: str, value: Any, choices: Sequence[str]) -> None:
    if value not in choices:
        hint = suggest(str(value), choices, f"Choose from {', '.join(choices)}.")
        raise InputError(f"Unknown {what} {value!r}. {hint}")


def require_package(package: str) -> str:
    """The version of an optional package."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        raise InputError(f"This needs an optional package. Add it with: pip install {package}") from None


def list_some(items: Sequence[str], most: int = 5) -> str:
    """The first few items, and a count of the rest."""
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest


@contextmanager
def blaming(subject: str, file: str, remedy: str = "Correct it there.") -> Iterator[None]:
    """Turn any error in a user's code into one that names its last line in their file."""
    try:
        yield
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        place = f"{file}, line {lines[-1]}" if lines else file
        advice = "" if isinstance(error, EacpError) else f". {remedy}"
        raise InputError(f"{subject} failed in {place}: {explain(error)}{advice}") from error


def explain(error: BaseException) -> str:
    """One line for the user: our own message, or the kind and first line of a foreign error."""
    if isinstance(error, EacpError):
        return str(error)
    first_line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {first_line}" if first_line else type(error).__name__
