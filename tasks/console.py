"""Consoles on which a name stays text, and progress on standard error."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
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

from eacp.errors import printable
from eacp.experiment.results import shorten

PIPE_WIDTH = 200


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


class _Rate(ProgressColumn):
    def render(self, task: Task) -> Text:
        done = task.completed - task.fields["done_before"]
        seconds = task.finished_time or task.elapsed
        return Text(f"{done / seconds:,.0f} images/s" if done and seconds else "")


def progress_bar(title: str, total: int, done: int) -> AbstractContextManager[Callable[[int], None]]:
    return _bar(title, total, done, MofNCompleteColumn(), _Rate(Column(no_wrap=True)))


def download_bar(title: str, total: int, done: int) -> AbstractContextManager[Callable[[int], None]]:
    return _bar(title, total, done, DownloadColumn(), TransferSpeedColumn())


@contextmanager
def _bar(title: str, total: int, done: int, *figures: ProgressColumn) -> Iterator[Callable[[int], None]]:
    title = " on ".join(
        shorten(part, max(20, (messages.width - 40) // 2)) for part in printable(title).split(" on ", 1)
    )
    name = TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold"))
    columns = (name, BarColumn(10), *figures, TimeRemainingColumn(compact=True, elapsed_when_finished=True))
    with Progress(*columns, console=messages, refresh_per_second=4, speed_estimate_period=300) as progress:
        task = progress.add_task(title, total=total or None, completed=done, done_before=done)
        progress.advance(task, 0)
        yield lambda amount: progress.advance(task, amount)
