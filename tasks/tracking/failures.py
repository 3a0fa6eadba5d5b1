"""MLflow's failures, put plainly and without secrets."""

from collections.abc import Iterator
from contextlib import contextmanager

from eacp.errors import EacpError, explain
from tasks.addresses import without_secrets
from tasks.tracking.store import tracking_uri


class TrackingError(EacpError):
    """MLflow could not be reached, or refused a request."""


@contextmanager
def explaining_failures(action: str = "log to") -> Iterator[None]:
    try:
        yield
    except EacpError:
        raise
    except Exception as error:  # MLflow passes on the errors of whichever store it uses
        uri = tracking_uri()
        message = f"Cannot {action} MLflow at {without_secrets(uri)} ({without_secrets(explain(error))[:160]})."
        # A traceback shows the cause, which may quote the address whole.
        raise TrackingError(f"{message} Check that it is running.") from (
            error if uri == without_secrets(uri) else None
        )
