"""How long work tells its caller how far it has got."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

# Given a title, the whole amount and the amount done before, it yields a function that counts more as done.
Progress = Callable[[str, int, int], AbstractContextManager[Callable[[int], None]]]


@contextmanager
def no_progress(title: str, total: int, done: int) -> Iterator[Callable[[int], None]]:
    yield lambda amount: None
