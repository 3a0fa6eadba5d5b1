"""What a process of ours does first."""

import atexit
import gc
import importlib


def collect_seldom() -> None:
    """The libraries make a million lasting objects. Searching those for cycles takes seconds, at exit too."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def start_worker() -> None:
    """Ray calls this in each of its processes, before any task. Messages are set up before Prefect is imported."""
    importlib.import_module("tasks.console").set_up_messages(verbose=False)
    importlib.import_module("tasks.workers").prepare_worker()
