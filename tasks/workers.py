"""Where the heavy tasks run: in this process, one at a time, or on the Ray cluster that EACP_RAY names."""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

from eacp.errors import require_package
from eacp.models.hardware import Hardware

RAY_VARIABLE = "EACP_RAY"
Job = TypeVar("Job")
Done = TypeVar("Done")


class Workers:
    hardware: Hardware | None = None
    """What the passes will run on, if that is not this machine's to say."""

    def run(self, task: Callable[..., Done], *arguments: Any, runs_network: bool = False) -> Done:
        return task(*arguments)

    def map(self, work: Callable[[Job], Done], jobs: Iterable[Job]) -> Iterator[Done]:
        """In the jobs' order, however many are under way at once."""
        return map(work, jobs)


def ray_address() -> str | None:
    if address := os.environ.get(RAY_VARIABLE) or None:
        require_package("prefect-ray")
    return address


def open_workers(device: str, precision: str, decoders: int | None) -> AbstractContextManager[Workers]:
    if address := ray_address():
        from tasks.cluster import connect

        return connect(address, device, precision, decoders)
    return nullcontext(Workers())
