"""The passwords of the servers of ``eacp up``, which come from the environment."""

import os
import secrets
from http import HTTPStatus

import httpx

from eacp.errors import InputError, require_package, setting

PREFECT_PASSWORD = "PREFECT_SERVER_API_AUTH_STRING"
MLFLOW_PASSWORD, MLFLOW_SECRET = "MLFLOW_AUTH_ADMIN_PASSWORD", "MLFLOW_FLASK_SERVER_SECRET_KEY"
# MLflow takes no shorter one, nor the one that its own manual published.
FEWEST_CHARACTERS, PUBLIC_PASSWORD = 12, "password1234"


def require_passwords(host: str, *, prefect: bool, mlflow: bool) -> None:
    """Of the servers that would listen beyond this machine."""
    missing = []
    if prefect and not os.environ.get(PREFECT_PASSWORD, "").partition(":")[2].strip():
        missing.append(f"{PREFECT_PASSWORD} to USER:PASSWORD")
    password = os.environ.get(MLFLOW_PASSWORD, "")
    if mlflow and (len(password) < FEWEST_CHARACTERS or password == PUBLIC_PASSWORD):
        missing.append(f"{MLFLOW_PASSWORD} to a password of your own, of {FEWEST_CHARACTERS} or more characters")
    if missing:
        remedy = f"Set {' and '.join(missing)}, or leave {setting('host')} out."
        raise InputError(f"{setting('host', host)} would let anyone on the network in. {remedy}")


def mlflow_sign_in() -> dict[str, str]:
    """The variables that make MLflow's server ask for a password, or none if the user has not set it up to."""
    if not (os.environ.get(MLFLOW_PASSWORD) or os.environ.get(MLFLOW_SECRET)):
        return {}
    require_package("flask-wtf")
    # The key only signs forms, so it need not outlast the server.
    return {MLFLOW_SECRET: os.environ.get(MLFLOW_SECRET) or secrets.token_hex()}


def check_mlflow_password(address: str) -> None:
    """MLflow keeps an account's first password, so one that the user believes replaced would still let people in."""
    if (password := os.environ.get(MLFLOW_PASSWORD)) and not os.environ.get("MLFLOW_AUTH_CONFIG_PATH"):
        page, user = f"{address}/api/2.0/mlflow/users/get", os.environ.get("MLFLOW_AUTH_ADMIN_USERNAME", "admin")
        reply = httpx.get(page, params={"username": user}, auth=(user, password), trust_env=False, timeout=None)
        if reply.status_code == HTTPStatus.UNAUTHORIZED:
            raise InputError(
                f"MLflow's account '{user}' has another password than {MLFLOW_PASSWORD}. Set that to its present one, "
                "or delete basic_auth.db in EACP_HOME to make MLflow's accounts anew: the results stay."
            )
