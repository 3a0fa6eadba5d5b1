"""Progress, on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, ProgressColumn, Task, TextColumn, TimeRemainingColumn
from rich.table import Column
from rich.text import Text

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


@contextmanager
def progress_bar(title: str, total: int, done: int) -> Iterator[Callable[[int], None]]:
    name = TextColumn("{task.description}", markup=False, table_column=Column(overflow="fold"))
    left = TimeRemainingColumn(compact=True, elapsed_when_finished=True)
    columns = (name, BarColumn(16), MofNCompleteColumn(), _Rate(Column(no_wrap=True)), left)
    with Progress(*columns, console=messages, refresh_per_second=4, speed_estimate_period=300) as progress:
        task = progress.add_task(title, total=total, completed=done, done_before=done)
        progress.advance(task, 0)
        yield lambda images: progress.advance(task, images)
