"""What a process of ours does first, such as finding our ``tasks`` and ``flows`` among others of those names."""

import atexit
import gc
import importlib
import importlib.machinery
import importlib.metadata
import importlib.util
import sys
from contextlib import suppress
from pathlib import Path

from eacp.errors import FULL_INSTALL


def find_install_fault() -> str | None:
    """Why the command line cannot start. eacp and eacp-core both own the files of this package."""
    if not (Path(__file__).parent.parent / "flows" / "cli").is_dir():
        return f"eacp-core has no command line. {FULL_INSTALL}"
    with suppress(importlib.metadata.PackageNotFoundError):
        core, full = map(importlib.metadata.version, ("eacp-core", "eacp"))
        if core != full:
            return (
                f"eacp {full} and eacp-core {core} have overwritten each other's files. "
                "Run 'pip uninstall eacp eacp-core', then install eacp again."
            )
    return None


def collect_seldom() -> None:
    """The libraries make a million lasting objects. Searching those for cycles takes seconds, at exit too."""
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)


def pin_packages() -> None:
    beside_us = [str(Path(__file__).parent.parent)]
    for name in ("tasks", "flows"):
        spec = importlib.machinery.PathFinder.find_spec(name, beside_us)
        if spec and spec.loader and getattr(sys.modules.get(name), "__file__", None) != spec.origin:
            sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])


def start_worker() -> None:
    """Ray calls this in each of its processes, before any task."""
    pin_packages()
    importlib.import_module("tasks.console").set_up_messages(verbose=False)
    importlib.import_module("tasks.workers").prepare_worker()
