"""Find our ``tasks`` and ``flows``, whatever else on the import path has those names."""

import importlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path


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
