"""Where the logs and warnings of one of our own processes go."""

import logging
import os
import warnings
from typing import Any

from eacp.errors import EacpWarning, printable
from tasks.console import messages

QUIET_LIBRARIES = {
    "MLFLOW_CONFIGURE_LOGGING": "false",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "HF_HUB_VERBOSITY": "error",
    "TRANSFORMERS_VERBOSITY": "error",
}

logger = logging.getLogger("eacp")


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix, style = ("warning: ", "yellow") if record.levelno >= logging.WARNING else ("", "dim")
        messages.print(prefix + self.format(record), style=style, soft_wrap=not messages.is_terminal)


class _Printable(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return printable(super().format(record))


def set_up_messages(verbose: bool) -> None:
    """Ours go to standard error, and other libraries' only if verbose."""
    # Prefect leaves the root logger alone once it has a handler with a format.
    others = logging.StreamHandler()
    others.setFormatter(_Printable("%(name)s: %(message)s"))
    others.setLevel(logging.INFO if verbose else logging.CRITICAL + 1)
    logging.getLogger().handlers = [others]
    logger.handlers, logger.propagate = [_Messages()], False
    if not verbose:
        os.environ.update(QUIET_LIBRARIES | dict(os.environ))
    log_warnings(verbose)


def log_warnings(verbose: bool) -> None:
    """Each once."""
    shown: set[str] = set()

    def show_warning(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        if (verbose or issubclass(category, EacpWarning)) and str(message) not in shown:
            shown.add(str(message))
            logger.warning("%s", message)

    logger.setLevel(logging.DEBUG if verbose else logging.INFO)
    warnings.showwarning = show_warning
    warnings.simplefilter("always", EacpWarning)
