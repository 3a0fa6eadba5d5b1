"""What every command shows of messages, warnings and errors, and how it exits."""

import logging
import os
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from eacp.errors import EacpError, EacpWarning, InputError, explain
from tasks.console import make_console, messages

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
QUIET_LIBRARIES = {
    "MLFLOW_CONFIGURE_LOGGING": "false",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "HF_HUB_VERBOSITY": "error",
    "TRANSFORMERS_VERBOSITY": "error",
}

Verbose = Annotated[bool, typer.Option("--verbose", "-v", help="Show tracebacks, and Prefect's and MLflow's logs.")]
output = make_console(stderr=False)
logger = logging.getLogger("eacp")


@contextmanager
def reporting(verbose: bool) -> Iterator[None]:
    _set_up_logging(verbose)
    try:
        yield
    except typer.Exit:
        raise
    except KeyboardInterrupt:
        messages.print("Interrupted. The same command resumes from the last finished shard.")
        raise typer.Exit(INTERRUPTED) from None
    except Exception as error:
        if verbose:
            traceback.print_exception(error)
        expected = verbose or isinstance(error, EacpError)
        hint = "" if expected else " (--verbose shows the traceback)"
        messages.print(f"error: {explain(error)}{hint}", style="red", soft_wrap=not messages.is_terminal)
        raise typer.Exit(BAD_INPUT if isinstance(error, InputError) else FAILED) from None


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix, style = ("warning: ", "yellow") if record.levelno >= logging.WARNING else ("", "dim")
        messages.print(prefix + self.format(record), style=style, soft_wrap=not messages.is_terminal)


def _set_up_logging(verbose: bool) -> None:
    # Prefect leaves the root logger alone once it has a handler with a format.
    others = logging.StreamHandler()
    others.setFormatter(logging.Formatter("%(name)s: %(message)s"))
    others.setLevel(logging.INFO if verbose else logging.CRITICAL + 1)
    logging.getLogger().handlers = [others]
    logger.handlers, logger.propagate = [_Messages()], False
    logger.setLevel(logging.DEBUG if verbose else logging.INFO)
    if not verbose:
        os.environ.update(QUIET_LIBRARIES | dict(os.environ))

    shown: set[str] = set()

    def show_warning(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if (verbose or issubclass(category, EacpWarning)) and str(message) not in shown:
            shown.add(str(message))
            logger.warning("%s", message)

    warnings.showwarning = show_warning
    warnings.simplefilter("always", EacpWarning)
