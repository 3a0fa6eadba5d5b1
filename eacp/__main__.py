"""Start the command line, whatever else on the import path is called ``tasks`` or ``flows``."""

import importlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path


def main() -> None:
    beside_us = [str(Path(__file__).parent.parent)]
    for name in ("tasks", "flows"):
        spec = importlib.machinery.PathFinder.find_spec(name, beside_us)
        if spec and spec.loader:
            sys.modules[name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(sys.modules[name])
    importlib.import_module("flows.cli").app(prog_name="eacp")


if __name__ == "__main__":
    main()
