"""What the environment says of Prefect, MLflow and Ray, and our defaults. This imports none of them."""

import importlib.metadata
import os
import platform
import tomllib
from contextlib import suppress
from pathlib import Path

from eacp.errors import require_package
from eacp.store.files import writing
from eacp.store.places import home

RAY_VARIABLE = "EACP_RAY"
NEEDED = ("torch", "torchvision", "timm", "numpy", "scipy", "pandas", "pyarrow", "pillow", "prefect", "mlflow")
EXTRAS = ("transformers", "ray", "wilds")


def configure() -> None:
    """Call it before importing Prefect or MLflow, which is when they read these. What the user has set wins."""
    set_defaults()
    with writing(home() / "prefect"):
        pass  # made now, so that a home that cannot be written gets our message and not Prefect's


def set_defaults() -> None:
    users_profiles = Path(os.environ.get("PREFECT_HOME", "~/.prefect"), "profiles.toml").expanduser()
    if users_profiles.exists():
        # Prefect would look for them in its home, which is about to move.
        os.environ.setdefault("PREFECT_PROFILES_PATH", str(users_profiles))
    defaults = {
        "PREFECT_HOME": str(home() / "prefect"),
        "PREFECT_SERVER_EPHEMERAL_ENABLED": "true",
        "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "120",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
        "PREFECT_LOGGING_EXTRA_LOGGERS": "eacp",
        "PREFECT_LOGGING_TO_API_WHEN_MISSING_FLOW": "ignore",
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
        # The tasks retry too, and MLflow's seven tries would hold each attempt for minutes.
        "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    }
    in_profile = active_profile()
    for name, value in defaults.items():
        if name not in in_profile:
            os.environ.setdefault(name, value)
    reporting = os.environ.get("PREFECT_SERVER_ANALYTICS_ENABLED") or in_profile.get("PREFECT_SERVER_ANALYTICS_ENABLED")
    if str(reporting).lower() in ("false", "0"):
        # Only this keeps Prefect from announcing the reporting that is off. MLflow heeds only "true".
        os.environ.setdefault("DO_NOT_TRACK", "1")


def names_a_prefect_server() -> bool:
    """As far as can be told without Prefect, which reads further files."""
    return bool(os.environ.get("PREFECT_API_URL") or active_profile().get("PREFECT_API_URL"))


def ray_address() -> str | None:
    if address := os.environ.get(RAY_VARIABLE) or None:
        require_package("prefect-ray")
    return address


def installed_versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("eacp", *NEEDED, *EXTRAS):
        with suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions


def active_profile() -> dict[str, object]:
    # Prefect itself reports a file that it cannot read.
    with suppress(OSError, KeyError, TypeError, ValueError):
        stored = tomllib.loads(Path(os.environ["PREFECT_PROFILES_PATH"]).read_text(encoding="utf-8"))
        return dict(stored["profiles"][os.environ.get("PREFECT_PROFILE") or stored["active"]])
    return {}
