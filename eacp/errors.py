"""What eacp raises and warns, and how it words a mistake."""

import difflib
import errno
import importlib.metadata
import os
import re
import shlex
import stat
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

# C0 but the tab and the line end, C1, what changes the direction of text or breaks its line, and undecodable bytes.
CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
# Between characters for private use, which no name of a user's is likely to hold.
SETTING = re.compile(r"\ue000([\w.]+)\ue001([^\ue002]*)\ue002")
LONGEST_WORD, LONGEST_LINE, MOST_LINES = 400, 1600, 60
MOST_REMEMBERED = 1000
FULL_INSTALL = (
    "Install the package eacp in place of eacp-core. In its repository: pip uninstall eacp-core && pip install ."
)
BROKEN_LINK = "a broken link"
NOT_FILES = {stat.S_IFIFO: "a pipe", stat.S_IFCHR: "a device", stat.S_IFBLK: "a device", stat.S_IFSOCK: "a socket"}


class EacpError(Exception):
    """Base of every error that eacp raises on purpose."""

    def __str__(self) -> str:
        return _presentable(super().__str__())


class InputError(EacpError, ValueError):
    """An argument, file or setting cannot be used as given."""


class NeedsAccountError(InputError):
    """Data is absent, and only its user can get it."""


class MissingPackageError(InputError, ImportError):
    """What was asked for needs a package that is not installed."""


class DownloadError(EacpError):
    """A download failed in a way that another try may cure."""


class CacheError(EacpError):
    """The cache cannot be read or written."""


class EacpWarning(UserWarning):
    """The result stands, but may not be what was hoped for."""


class ShortageWarning(EacpWarning):
    """Some classes or groups have too few labels for a threshold of their own."""


Speller = Callable[[str, str | None], str]
"""From a setting's name, and perhaps a value for it, to what the user would type or fill in."""


def as_argument(name: str, value: str | None) -> str:
    return "EACP_PLUGINS" if name == "plugins" else f"{name}={value or ''}"


# One for the process and not for a thread, as a flow's tasks run in threads of their own.
_spellers: list[Speller] = [as_argument]


def setting(name: str, value: object = None) -> str:
    """A setting's place in a message. Each front end spells it in its own way: as a flag, a field or an argument."""
    return f"\ue000{name}\ue001{'' if value is None else value}\ue002"


def spell_settings(text: str) -> str:
    return SETTING.sub(lambda found: _spellers[-1](found[1], found[2] or None), text)


@contextmanager
def spelling_settings(speller: Speller) -> Iterator[None]:
    _spellers.append(speller)
    try:
        yield
    finally:
        _spellers.remove(speller)


_said: ContextVar[set[str] | None] = ContextVar("said", default=None)


@contextmanager
def saying_once(said: set[str] | None) -> Iterator[None]:
    """Skip the warnings in ``said``, and add the others to it. Unlike a filter, this leaves other threads alone."""
    token = _said.set(said)
    try:
        yield
    finally:
        _said.reset(token)


def warn(message: str, kind: type[EacpWarning] = EacpWarning) -> None:
    if (said := _said.get()) is not None:
        if message in said:
            return
        if len(said) >= MOST_REMEMBERED:
            said.clear()
        said.add(message)
    warnings.warn(_presentable(message), kind, stacklevel=3)


def printable(text: str) -> str:
    """With every character that a terminal would obey spelled out, as Python writes it."""
    return CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)


def shell_words(words: Iterable[object]) -> str:
    """Ready to paste into a POSIX shell, or on Windows into PowerShell."""
    return " ".join(map(_quote_for_windows if sys.platform == "win32" else shlex.quote, map(str, words)))


def _quote_for_windows(word: str) -> str:
    if re.fullmatch(r"(?!-[^-])[\w+=:./\\-]+", word):
        return word
    # Double quotes serve cmd as well, but only single ones keep PowerShell from acting on $ and `.
    if re.search(r'[$`"%\u201c-\u201e]|\\$', word):
        return "'" + re.sub(r"['\u2018-\u201b]", r"\g<0>\g<0>", word) + "'"
    return f'"{word}"'


def _presentable(message: str) -> str:
    """A message quotes the user's values, which may be of any length and hold anything."""

    def abridge(text: str, most: int) -> str:
        return text if len(text) <= most else f"{text[: most // 4]}…{text[-most // 4 :]}"

    lines = printable(spell_settings(message)).split("\n")
    if len(lines) > MOST_LINES:
        lines = [*lines[: MOST_LINES // 4], "…", *lines[-MOST_LINES // 4 :]]
    lines = [" ".join(abridge(word, LONGEST_WORD) for word in line.split(" ")) for line in lines]
    return "\n".join(abridge(line, LONGEST_LINE) for line in lines)


def suggest(name: str, known: Iterable[str], otherwise: str = "") -> str:
    """A sentence that offers the known name nearest to a mistyped one."""
    by_lower_case = {option.lower(): option for option in known}
    close = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    return f"Did you mean '{by_lower_case[close[0]]}'?" if close else otherwise


def suggest_path(missing: Path) -> str:
    """The same for the first part of a path that does not exist, or else what stands in its place."""
    while not os.path.exists(missing.parent):  # noqa: PTH110 (Path's raises on a long name)
        if missing.parent == missing:
            return f"There is no drive {missing.drive}."
        missing = missing.parent
    if obstacle := find_obstacle(missing):
        return obstacle
    others = (path.name for path in missing.parent.glob("*") if path.name != missing.name)
    return suggest(missing.name, others, "Check the path.")


def find_obstacle(path: Path) -> str | None:
    """The cause and the remedy, if something is there that is neither a file nor a folder."""
    try:
        path.stat()
        remedy = "Save what it gives to a file, and name that."
    except ValueError:
        return f"The name {path} holds a character that no file's name can. Correct it."
    except OSError as error:
        if error.errno == errno.ENAMETOOLONG:
            return f"The name {path} is too long for a file. Correct it."
        remedy = "Point it at the real file."
    kind = name_obstacle(path)
    return kind and f"{path} is {kind}. {remedy}"


def name_obstacle(path: Path) -> str | None:
    """What it is, to follow the word "is"."""
    try:
        kind = NOT_FILES.get(stat.S_IFMT(path.stat().st_mode))
    except OSError as error:
        if not os.path.islink(path):  # noqa: PTH114 (Path's raises in a closed folder)
            return None
        if error.errno == errno.ELOOP:
            return "a link that leads back to itself, in a loop"
        return f"{BROKEN_LINK} to {path.readlink()} ({error.strerror})"
    return kind and f"{kind}, not a regular file"


def check_choice(what: str, value: Any, choices: Sequence[str]) -> None:
    if value not in choices:
        hint = suggest(str(value), choices, f"Choose from {', '.join(choices)}.")
        raise InputError(f"Unknown {what} {value!r}. {hint}")


def require_package(package: str) -> str:
    """The version of an optional package."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        raise MissingPackageError(f"This needs an optional package. Add it with: pip install {package}") from None


@contextmanager
def beyond_core(subject: str) -> Iterator[None]:
    """Around imports of what eacp-core does not install."""
    try:
        yield
    except ModuleNotFoundError as error:
        module = (error.name or "eacp").partition(".")[0]
        if module == "eacp":
            raise
        raise MissingPackageError(f"{subject} needs {module}, which is not installed. {FULL_INSTALL}") from error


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
    first_line = _presentable(str(error).strip().partition("\n")[0])
    return f"{type(error).__name__}: {first_line}" if first_line else type(error).__name__
