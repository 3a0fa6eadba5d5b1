"""Give a flow a Prefect server: the user's if one is set, that of ``eacp up``, or else a quiet one of its own."""

import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import httpx
from prefect.client.orchestration import get_client
from prefect.events.worker import EventsWorker
from prefect.exceptions import PrefectHTTPStatusError
from prefect.logging.handlers import APILogWorker
from prefect.settings import PREFECT_API_URL, PREFECT_UI_URL, get_current_settings, temporary_settings

from eacp.data.download.disk import free_bytes, require_space
from eacp.errors import EacpError
from eacp.home import home
from tasks.addresses import without_secrets
from tasks.services.status import Status, is_up

logger = logging.getLogger("eacp.tasks")

PATIENCE_SECONDS = 30


@contextmanager
def prefect_server() -> Iterator[None]:
    try:
        with _any_server():
            yield
    except httpx.TransportError as error:
        raise EacpError(
            "The Prefect server stopped answering. Run again: finished work is kept, and its results are in MLflow."
        ) from error


@contextmanager
def _any_server() -> Iterator[None]:
    if get_current_settings().api.url:
        check_server()
        yield
        return
    status = Status.last()
    with ExitStack() as stack:
        url = (
            status.api if status.api and is_up() and _admits_us(status.api) else stack.enter_context(_embedded_server())
        )
        stack.enter_context(temporary_settings({PREFECT_API_URL: url, PREFECT_UI_URL: status.prefect}))
        try:
            yield
        finally:
            # Logs and task states are sent in the background, and would be lost with the server.
            APILogWorker.drain_all(PATIENCE_SECONDS)
            EventsWorker.drain_all(PATIENCE_SECONDS)


def check_server() -> None:
    """The one that the user has named."""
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
    if url != get_current_settings().api.url:
        bypass_proxy(url)
    try:
        with temporary_settings({PREFECT_API_URL: url}), get_client(sync_client=True) as client:
            client.read_flows(limit=1)
    except httpx.HTTPError:
        return False
    return True


@contextmanager
def _embedded_server() -> Iterator[str]:
    folder = home() / "prefect"
    require_space("keep a record of this run", 0, folder, free_bytes(folder))
    if not (folder / "server.log").exists():
        logger.info("Setting up Prefect and MLflow in %s (first run only)", home())
    bypass_proxy("http://127.0.0.1")
    with (folder / "server.log").open("wb") as log:
        server = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("embedded_server.py"), folder / "start.lock"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            text=True,
            start_new_session=True,
        )
    advice = f"Check that the disk that holds {home()} is not full; the server's log is {log.name}"
    try:
        port = next((line.split()[1] for line in server.stdout or () if line.startswith("port ")), None)
        if port is None:
            raise EacpError(f"Prefect's embedded server did not start. {advice}")
        yield f"http://127.0.0.1:{port}/api"
    except PrefectHTTPStatusError as error:
        raise EacpError(f"Prefect's embedded server answered {error.response.status_code}. {advice}") from error
    finally:
        with suppress(subprocess.TimeoutExpired):
            server.communicate(timeout=PATIENCE_SECONDS)
        server.kill()
