"""How Prefect's and MLflow's servers are started, and where."""

import errno
import ipaddress
import os
import socket
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import httpx

from eacp.errors import InputError, require_package
from eacp.store.places import home
from tasks.services.service import Service
from tasks.services.status import LOOPBACK

PREFECT_PASSWORD, MLFLOW_SECRET = "PREFECT_SERVER_API_AUTH_STRING", "MLFLOW_FLASK_SERVER_SECRET_KEY"


@dataclass(frozen=True)
class Listener:
    host: str
    port: int

    @property
    def is_loopback(self) -> bool:
        return self._ip().is_loopback

    @property
    def inside(self) -> str:
        """Its address for this machine."""
        return self._address(LOOPBACK if self._ip().is_unspecified else self.host)

    @property
    def outside(self) -> str:
        """Its address for a browser."""
        return self._address(socket.gethostname() if self._ip().is_unspecified else self.host)

    def check_free(self, flag: str) -> None:
        try:
            family = socket.AF_INET6 if self._ip().version == 6 else socket.AF_INET
            socket.create_server((self.host, self.port), family=family).close()
        except OSError as error:
            if error.errno == errno.EADDRINUSE:
                raise InputError(f"Port {self.port} is in use. Stop what uses it, or choose another {flag}.") from error
            raise InputError(
                f"Cannot listen on {self.host}, port {self.port}: {os.strerror(error.errno or 0)}. "
                f"Check --host and {flag}."
            ) from error

    def _ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address:
        try:
            return ipaddress.ip_address(self.host if ":" in self.host else socket.gethostbyname(self.host))
        except (OSError, ValueError) as error:
            raise InputError(f"--host: '{self.host}' is no address. Use one of this machine's, or 0.0.0.0.") from error

    def _address(self, host: str) -> str:
        return f"http://{f'[{host}]' if ':' in host else host}:{self.port}"


def prefect_service(listener: Listener) -> Service:
    defaults = {
        "PREFECT_SERVER_UI_API_URL": "/api",
        # By default any web page could drive the server from the user's browser.
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": listener.outside,
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        # Its own package may not be writable.
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home() / "prefect" / "ui"),
        # In memory, a restart would forget who holds a deployment's one slot, and never free it.
        "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": "prefect.server.concurrency.lease_storage.filesystem",
    }
    (home() / "prefect" / "ui").mkdir(exist_ok=True)
    arguments = [str(Path(__file__).with_name("prefect_server.py")), listener.host, str(listener.port)]
    return Service("Prefect server", arguments, _unless_set(defaults), partial(_answers, listener, "api/ready"), home())


def mlflow_service(listener: Listener, store: str) -> Service:
    defaults = {
        "MLFLOW_ARTIFACTS_DESTINATION": (home() / "mlartifacts").as_uri(),
        # These serve language models, at the price of several more processes.
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    if not listener.is_loopback:
        addresses = (listener.outside, listener.inside, f"http://localhost:{listener.port}")
        defaults["MLFLOW_SERVER_ALLOWED_HOSTS"] = ",".join(address.removeprefix("http://") for address in addresses)
        defaults["MLFLOW_SERVER_CORS_ALLOWED_ORIGINS"] = ",".join(addresses)
    arguments = ["-m", "mlflow", "server", "--workers", "1", "--host", listener.host, "--port", str(listener.port)]
    arguments += ["--uvicorn-opts", "--log-level warning"]
    if os.environ.get(MLFLOW_SECRET):
        require_package("flask-wtf")
        arguments += ["--app-name", "basic-auth"]
    environment = _unless_set(defaults) | {"MLFLOW_BACKEND_STORE_URI": store}
    return Service("MLflow server", arguments, environment, partial(_answers, listener, "health"), home())


def _unless_set(defaults: dict[str, str]) -> dict[str, str]:
    return {name: value for name, value in defaults.items() if name not in os.environ}


def _answers(listener: Listener, path: str) -> bool:
    try:
        return httpx.get(f"{listener.inside}/{path}", trust_env=False).is_success
    except httpx.TransportError:
        return False
