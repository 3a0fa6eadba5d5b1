"""Start the command line."""

import atexit
import gc
import importlib
import io
import sys

from eacp.launch import find_install_fault, pin_packages


def main() -> None:
    if fault := find_install_fault():
        sys.exit(fault)
    # A legacy code page has no α, and that must not end a run.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    # The libraries make a million objects that live for good. Searching those for cycles takes seconds, at exit too.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    pin_packages()
    # On Windows, Typer would expand the wildcards of imagenet-c/*/5 as if they were a path's, even in quotes.
    importlib.import_module("flows.cli").app(prog_name="eacp", windows_expand_args=False)


if __name__ == "__main__":
    main()
