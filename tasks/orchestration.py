"""Give a flow a Prefect server: the user's if one is set, that of ``eacp up``, or else a quiet one of its own.

Prefect is imported where it is used, so that a server can start while the run imports it.
"""

import gc
import importlib
import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path
from urllib.parse import urlsplit

import httpx

from eacp.errors import EacpError
from eacp.store.files import free_bytes, require_space
from eacp.store.places import home
from tasks.console import without_secrets
from tasks.environment import configure, names_a_prefect_server
from tasks.services.status import LOOPBACK, Status, is_up
from tasks.services.tether import APART
from tasks.tracking.location import is_embedded

logger = logging.getLogger("eacp.tasks")

PATIENCE_SECONDS = 30
PREFECT_SCRIPT = Path(__file__).with_name("services") / "prefect_server.py"


class EmbeddedServer:
    """The process of a run's own server. Until it is told to open, it only imports."""

    def __init__(self) -> None:
        folder = home() / "prefect"
        require_space("keep a record of this run", 0, folder, free_bytes(folder))
        if not (folder / "server.log").exists():
            logger.info("Setting up Prefect and MLflow in %s (first run only)", home())
        with (folder / "server.log").open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", PREFECT_SCRIPT, folder / "start.lock"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                text=True,
                **APART,
            )
        self._log, self._is_open = log.name, False

    def open(self) -> None:
        if not self._is_open and self._process.stdin:
            self._is_open = True
            with suppress(OSError):  # it has died, which serving() reports
                os.write(self._process.stdin.fileno(), b"1")

    @contextmanager
    def serving(self) -> Iterator[str]:
        """Waits for its address."""
        from prefect.exceptions import PrefectHTTPStatusError

        self.open()
        bypass_proxy(f"http://{LOOPBACK}")
        advice = f"Check that the disk that holds {home()} is not full; the server's log is {self._log}"
        try:
            port = next((line.split()[1] for line in self._process.stdout or () if line.startswith("port ")), None)
            if port is None:
                raise EacpError(f"Prefect's embedded server did not start. {advice}")
            yield f"http://{LOOPBACK}:{port}/api"
        except PrefectHTTPStatusError as error:
            raise EacpError(f"Prefect's embedded server answered {error.response.status_code}. {advice}") from error
        finally:
            self.stop()

    def stop(self) -> None:
        if self._process.returncode is None:
            if not self._is_open:
                self._process.kill()
            with suppress(subprocess.TimeoutExpired):
                self._process.communicate(timeout=PATIENCE_SECONDS)
            self._process.kill()


@contextmanager
def head_start() -> Iterator[EmbeddedServer | None]:
    """Lets the server import while a run's input is checked. Not in a new home, which bad input leaves as it was."""
    server = _own_server() if (home() / "prefect" / "server.log").exists() else None
    try:
        yield server
    finally:
        if server:
            server.stop()


def _own_server() -> EmbeddedServer | None:
    configure()
    return None if names_a_prefect_server() or is_up() else EmbeddedServer()


@contextmanager
def prefect_server(module: str, started: EmbeddedServer | None = None, *, tracks: bool = False) -> Iterator[None]:
    """For the flows of a module, which this imports. That and the server take seconds each, so they go side by side.

    Args:
        tracks: Whether the flows log to MLflow, whose embedded database is then opened, or made, meanwhile too.
    """
    started = started or _own_server()
    with ExitStack() as stack:
        if started:
            stack.callback(started.stop)
            started.open()
        with _loading() if module not in sys.modules else nullcontext():
            importlib.import_module(module)
            if tracks and started and is_embedded():
                _open_mlflow()
        try:
            with _any_server(started):
                yield
        except httpx.TransportError as error:
            raise EacpError(
                "The Prefect server stopped answering. Run again: finished work is kept, and its results are in MLflow."
            ) from error


def _open_mlflow() -> None:
    from tasks.tracking.store import connect

    with suppress(Exception):  # the flow meets the same failure, and reports it
        connect()


@contextmanager
def _loading() -> Iterator[None]:
    """The libraries make a million objects that live for good, so none is searched for cycles, now or later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


@contextmanager
def _any_server(started: EmbeddedServer | None) -> Iterator[None]:
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker
    from prefect.settings import PREFECT_API_URL, PREFECT_UI_URL, get_current_settings, temporary_settings

    if get_current_settings().api.url:
        check_server()
        yield
        return
    status = Status.last()
    with ExitStack() as stack:
        if status.api and is_up() and _admits_us(status.api):
            url = status.api
        else:
            url = stack.enter_context((started or EmbeddedServer()).serving())
        stack.enter_context(temporary_settings({PREFECT_API_URL: url, PREFECT_UI_URL: status.own_prefect}))
        try:
            yield
        finally:
            # Logs and task states are sent in the background, and would be lost with the server.
            APILogWorker.drain_all(PATIENCE_SECONDS)
            EventsWorker.drain_all(PATIENCE_SECONDS)


def check_server() -> None:
    """The one that the user has named."""
    from prefect import get_client
    from prefect.settings import get_current_settings

    url = str(get_current_settings().api.url)
    with get_client(sync_client=True) as client:
        if client.api_healthcheck() is not None:
            raise EacpError(
                f"The Prefect server at {without_secrets(url)} does not answer. Start it, or remove "
                "PREFECT_API_URL from your environment and Prefect profile to use the embedded one."
            )
    if not _admits_us(url):
        raise EacpError(
            f"The Prefect server at {without_secrets(url)} refused us. Set PREFECT_API_AUTH_STRING to USER:PASSWORD."
        )


def bypass_proxy(url: str) -> None:
    bypassed = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
    os.environ["no_proxy"] = ",".join(filter(None, [bypassed, urlsplit(url).hostname]))


def _admits_us(url: str) -> bool:
    from prefect import get_client
    from prefect.settings import PREFECT_API_URL, get_current_settings, temporary_settings

    if url != get_current_settings().api.url:
        bypass_proxy(url)
    try:
        with temporary_settings({PREFECT_API_URL: url}), get_client(sync_client=True) as client:
            client.read_flows(limit=1)
    except httpx.HTTPError:
        return False
    return True
