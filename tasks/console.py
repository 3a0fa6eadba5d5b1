"""What our processes print: progress, logs and warnings, in which a name stays text and an address has no secret."""

import logging
import os
import re
import shutil
import sys
import sysconfig
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console, ConsoleOptions, RenderableType
from rich.progress import (
    BarColumn,
    DownloadColumn,
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    Task,
    TextColumn,
    TimeRemainingColumn,
    TransferSpeedColumn,
)
from rich.segment import Segment
from rich.table import Column
from rich.text import Text

from eacp.errors import EacpWarning, printable, shell_words
from eacp.experiment.results import shorten

logger = logging.getLogger("eacp")

PIPE_WIDTH = 200
QUIET_LIBRARIES = {
    "MLFLOW_CONFIGURE_LOGGING": "false",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "HF_HUB_VERBOSITY": "error",
    "TRANSFORMERS_VERBOSITY": "error",
}


class _InertConsole(Console):
    """All text passes through one of these two, in a table or a progress bar too. Rich's own codes do not."""

    def render_str(self, text: str, **options: Any) -> Text:
        return super().render_str(printable(text), **options)

    def render(self, renderable: RenderableType, options: ConsoleOptions | None = None) -> Iterable[Segment]:
        if isinstance(renderable, Text):
            renderable = renderable.copy()
            renderable.plain = printable(renderable.plain)
        return super().render(renderable, options)


def make_console(*, stderr: bool) -> Console:
    """Prints names as they are, never as markup, and wraps no table that goes to a file."""
    console = _InertConsole(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = PIPE_WIDTH
    return console


messages = make_console(stderr=True)
_is_quiet = threading.Event()


@contextmanager
def quietly(doing: str) -> Iterator[None]:
    """One line stands for all progress and notes. Warnings are still shown."""
    level = logger.level
    logger.setLevel(logging.WARNING)
    _is_quiet.set()
    if not messages.is_terminal:
        messages.print(doing)
    try:
        with messages.status(Text(doing)):
            yield
    finally:
        _is_quiet.clear()
        logger.setLevel(level)


class _Rate(ProgressColumn):
    def render(self, task: Task) -> Text:
        done = task.completed - task.fields["done_before"]
        seconds = task.finished_time or task.elapsed
        return Text(f"{done / seconds:,.0f} rows/s" if done and seconds else "")


def progress_bar(title: str, total: int, done: int) -> AbstractContextManager[Callable[[int], None]]:
    return _bar(title, total, done, MofNCompleteColumn(), _Rate(Column(no_wrap=True)))


def download_bar(title: str, total: int, done: int) -> AbstractContextManager[Callable[[int], None]]:
    return _bar(title, total, done, DownloadColumn(), TransferSpeedColumn())


@contextmanager
def _bar(title: str, total: int, done: int, *figures: ProgressColumn) -> Iterator[Callable[[int], None]]:
    if _is_quiet.is_set():
        yield lambda amount: None
        return
    title = " on ".join(
        shorten(part, max(20, (messages.width - 40) // 2)) for part in printable(title).split(" on ", 1)
    )
    name = TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold"))
    columns = (name, BarColumn(10), *figures, TimeRemainingColumn(compact=True, elapsed_when_finished=True))
    with Progress(*columns, console=messages, refresh_per_second=4, speed_estimate_period=300) as progress:
        task = progress.add_task(title, total=total or None, completed=done, done_before=done)
        progress.advance(task, 0)
        yield lambda amount: progress.advance(task, amount)


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix, style = ("warning: ", "yellow") if record.levelno >= logging.WARNING else ("", "dim")
        messages.print(prefix + self.format(record), style=style, soft_wrap=not messages.is_terminal)


class _Printable(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


def set_up_messages(verbose: bool) -> None:
    """Ours go to standard error, and other libraries' only if verbose."""
    # Prefect leaves the root logger alone once it has a handler with a format.
    others = logging.StreamHandler()
    others.setFormatter(_Printable("%(name)s: %(message)s"))
    others.setLevel(logging.INFO if verbose else logging.CRITICAL + 1)
    logging.getLogger().handlers = [others]
    logger.handlers, logger.propagate = [_Messages()], False
    if not verbose:
        os.environ.update(QUIET_LIBRARIES | dict(os.environ))
    log_warnings(verbose)


def log_warnings(verbose: bool) -> None:
    """Each once."""
    shown: set[str] = set()

    def show_warning(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if (verbose or issubclass(category, EacpWarning)) and str(message) not in shown:
            shown.add(str(message))
            logger.warning("%s", message)

    logger.setLevel(logging.DEBUG if verbose else logging.INFO)
    warnings.showwarning = show_warning
    warnings.simplefilter("always", EacpWarning)


def without_secrets(text: str) -> str:
    """Drop the user, password and query of every address in the text."""
    return re.sub(r"(://)(?:\S*@)?([^\s?]*)\S*", r"\1\2", text)


def command_for(program: str) -> str:
    """What to type to run a program of our own environment, which need not be on the path."""
    ours = Path(sysconfig.get_path("scripts"), program + ".exe" * (sys.platform == "win32"))
    if Path(shutil.which(program) or "") == ours or not ours.exists():
        return program
    word = shell_words([ours.relative_to(Path.cwd()) if ours.parent.parent.is_relative_to(Path.cwd()) else ours])
    # PowerShell takes a quoted program for a text to print.
    return f"& {word}" if sys.platform == "win32" and word[0] in "\"'" else word
