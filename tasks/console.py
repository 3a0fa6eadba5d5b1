"""Progress, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from rich.console import Console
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
from rich.table import Column
from rich.text import Text

from eacp.results import shorten

PIPE_WIDTH = 200


def make_console(*, stderr: bool) -> Console:
    """Prints names as they are, never as markup, and wraps no table that goes to a file."""
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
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
    title = " on ".join(shorten(part, max(20, (messages.width - 40) // 2)) for part in title.split(" on ", 1))
    name = TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold"))
    columns = (name, BarColumn(10), *figures, TimeRemainingColumn(compact=True, elapsed_when_finished=True))
    with Progress(*columns, console=messages, refresh_per_second=4, speed_estimate_period=300) as progress:
        task = progress.add_task(title, total=total or None, completed=done, done_before=done)
        progress.advance(task, 0)
        yield lambda amount: progress.advance(task, amount)
