"""Which MLflow store to use. This does not import MLflow, which a monitor with nothing to log does without."""

import os
import re
import sys
from pathlib import Path

from eacp.errors import EacpError, shell_words
from eacp.store.places import home
from tasks.console import without_secrets
from tasks.tracking.databricks import is_databricks


class TrackingError(EacpError):
    """MLflow could not be reached, or refused a request."""


def is_embedded() -> bool:
    """Whether the store is the file in our home, as the user has named none."""
    return not _named_store()


def tracking_uri() -> str:
    return _named_store() or sqlite_uri(embedded_database())


def embedded_database() -> Path:
    return home() / "mlflow.db"


def artifacts_folder() -> Path:
    return home() / "mlartifacts"


def sqlite_uri(path: Path) -> str:
    return f"sqlite:///{path.as_posix()}"


def is_database() -> bool:
    """As against a server."""
    return tracking_uri().startswith(("sqlite", "postgresql", "mysql", "mssql"))


def is_sqlite() -> bool:
    return tracking_uri().startswith("sqlite")


def is_folder(uri: str) -> bool:
    """One letter before a colon is a drive."""
    return not (is_databricks(uri) or re.match(r"(?!file:)[A-Za-z][\w+.-]+:", uri))


def is_local() -> bool:
    return is_sqlite() or is_folder(tracking_uri())


def is_server() -> bool:
    """As against a database or a folder, which 'mlflow ui' can show."""
    return not (is_database() or is_folder(tracking_uri()))


def store_to_type() -> str:
    """The store, as a word of a command. One with a secret in it is named by its variable."""
    if (uri := tracking_uri()) == without_secrets(uri) or is_sqlite():
        return shell_words([uri])
    return "$env:MLFLOW_TRACKING_URI" if sys.platform == "win32" else '"$MLFLOW_TRACKING_URI"'


def _named_store() -> str | None:
    """Only a program that has imported MLflow can have named one in code."""
    if (mlflow := sys.modules.get("mlflow")) and mlflow.is_tracking_uri_set():
        return str(mlflow.get_tracking_uri())
    return os.environ.get("MLFLOW_TRACKING_URI")
