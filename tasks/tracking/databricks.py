"""Where a Databricks workspace differs from an MLflow server: the names of experiments, and its pages."""

from functools import cache
from typing import Any
from urllib.parse import urlsplit


def is_databricks(uri: str) -> bool:
    return uri == "databricks" or uri.startswith("databricks://")


def absolute_name(uri: str, name: str) -> str:
    """An experiment is a file of the workspace. A bare name goes in the user's own folder, which others cannot read."""
    return name if name.startswith("/") else f"/Users/{_workspace(uri).current_user.me().user_name}/{name}"


def workspace_address(uri: str) -> str:
    return str(_workspace(uri).config.host).rstrip("/")


@cache
def _workspace(uri: str) -> Any:
    """Signed in as MLflow's own client is: by the profile that the URI names, or else by the environment."""
    from databricks.sdk import WorkspaceClient  # MLflow requires it

    return WorkspaceClient(profile=urlsplit(uri).netloc or None)
