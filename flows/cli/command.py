"""What a command runs inside: its messages, errors and exit status, and a Prefect server if it runs flows."""

import errno
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Annotated

import typer

from eacp.errors import EacpError, InputError, explain, spelling_settings
from tasks.console import make_console, messages, set_up_messages

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
# A flag is given once for each value, so it is in the singular.
FLAGS = {name + "s": name for name in ("alpha", "budget", "method", "model", "none_label", "plugin", "shift")}

Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Show tracebacks, and Prefect's and MLflow's logs.")]
output = make_console(stderr=False)


def say(*lines: str, style: str | None = None) -> None:
    """Unwrapped, so that a path or a command can be pasted."""
    output.print("\n".join(lines), style=style, soft_wrap=True)


def as_flag(name: str, value: str | None) -> str:
    """A setting inside a section, such as raps.penalty, has no flag of its own."""
    if "." in name:
        return f"--set {name}={value or 'VALUE'}"
    return f"--{FLAGS.get(name, name).replace('_', '-')} {value or ''}".strip()


@contextmanager
def reporting(verbose: bool) -> Iterator[None]:
    set_up_messages(verbose)
    with spelling_settings(as_flag), _exit_status(verbose):
        yield


@contextmanager
def _exit_status(verbose: bool) -> Iterator[None]:
    try:
        yield
    except typer.Exit:
        raise
    except KeyboardInterrupt:
        messages.print("Interrupted. The same command resumes from the last finished shard.")
        raise typer.Exit(INTERRUPTED) from None
    except Exception as error:
        if verbose:
            messages.print("".join(traceback.format_exception(error)), end="", soft_wrap=True)
        if isinstance(error, OSError) and error.errno == errno.ENAMETOOLONG:
            error = InputError(f"The name {error.filename} is too long for a file. Correct it.")
        expected = verbose or isinstance(error, EacpError)
        hint = "" if expected else " (--verbose shows the traceback)"
        messages.print(f"error: {explain(error)}{hint}", style="red", soft_wrap=not messages.is_terminal)
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None


def server_for(module: str) -> AbstractContextManager[None]:
    """Enter it before importing the module with the flows, or Prefect."""
    from tasks.orchestration import prefect_server

    return prefect_server(module)
