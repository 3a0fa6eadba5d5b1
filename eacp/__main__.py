"""Start the command line, whatever else on the import path is called ``tasks`` or ``flows``."""

import importlib
import importlib.machinery
import importlib.util
import io
import sys
from pathlib import Path


def main() -> None:
    # A legacy code page has no α, and that must not end a run.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    beside_us = [str(Path(__file__).parent.parent)]
    for name in ("tasks", "flows"):
        spec = importlib.machinery.PathFinder.find_spec(name, beside_us)
        if spec and spec.loader:
            sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])
    importlib.import_module("flows.cli").app(prog_name="eacp")


if __name__ == "__main__":
    main()
