"""A Prefect server for a command that runs flows."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def server_for(module: str) -> Iterator[None]:
    """The server and the import of the module with the flows take seconds each, so they go side by side."""
    from tasks.embedded import head_start

    with head_start() as started:
        importlib.import_module(module)
        from tasks.orchestration import prefect_server

        with prefect_server(started):
            yield
