"""Start the command line."""

import codecs
import importlib
import io
import sys

from eacp.errors import MissingPackageError
from eacp.launch import collect_seldom

SPELLINGS = {"α": "alpha", "β": "beta", "ε": "epsilon", "τ": "tau", "−": "-", "–": "-", "×": "x", "…": "..."}


def _spell(error: UnicodeError) -> tuple[str, int]:
    """Any other letter gets its number, so that two classes stay apart."""
    assert isinstance(error, UnicodeEncodeError)
    letters = error.object[error.start : error.end]
    return "".join(SPELLINGS.get(letter, ascii(letter)[1:-1]) for letter in letters), error.end


def main() -> None:
    try:
        importlib.import_module("eacp.flows")
    except MissingPackageError as error:
        sys.exit(str(error))
    # On Windows, output that goes to a file or a pipe is in a legacy code page, which has no α.
    codecs.register_error("eacp.spell", _spell)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="eacp.spell")
    collect_seldom()
    # On Windows, Typer would expand the wildcards of imagenet-c/*/5 as if they were a path's, even in quotes.
    importlib.import_module("flows.cli").app(prog_name="eacp", windows_expand_args=False)


if __name__ == "__main__":
    main()
