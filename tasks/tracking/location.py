"""Which MLflow store to use. This does not import MLflow, which a monitor with nothing to log does without."""

import os
import sys
from pathlib import Path

from eacp.errors import EacpError
from eacp.store.places import home


class TrackingError(EacpError):
    """MLflow could not be reached, or refused a request."""


def is_embedded() -> bool:
    """Whether the store is the file in our home, as the user has named none."""
    return not _named_store()


def tracking_uri() -> str:
    return _named_store() or sqlite_uri(embedded_database())


def embedded_database() -> Path:
    return home() / "mlflow.db"


def sqlite_uri(path: Path) -> str:
    return f"sqlite:///{path.as_posix()}"


def _named_store() -> str | None:
    """Only a program that has imported MLflow can have named one in code."""
    if (mlflow := sys.modules.get("mlflow")) and mlflow.is_tracking_uri_set():
        return str(mlflow.get_tracking_uri())
    return os.environ.get("MLFLOW_TRACKING_URI")
