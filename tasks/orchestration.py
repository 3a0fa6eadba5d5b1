"""Give a flow a Prefect server: the user's if one is set, that of ``eacp up``, or else a quiet one of its own."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from urllib.parse import urlsplit

import httpx
from prefect.client.orchestration import get_client
from prefect.events.worker import EventsWorker
from prefect.exceptions import PrefectHTTPStatusError
from prefect.logging.handlers import APILogWorker
from prefect.settings import PREFECT_API_URL, PREFECT_UI_URL, get_current_settings, temporary_settings

from eacp.errors import EacpError
from tasks.addresses import without_secrets
from tasks.embedded import PATIENCE_SECONDS, EmbeddedServer
from tasks.services.status import Status, is_up


@contextmanager
def prefect_server(started: EmbeddedServer | None = None) -> Iterator[None]:
    try:
        with _any_server(started):
            yield
    except httpx.TransportError as error:
        raise EacpError(
            "The Prefect server stopped answering. Run again: finished work is kept, and its results are in MLflow."
        ) from error


@contextmanager
def _any_server(started: EmbeddedServer | None) -> Iterator[None]:
    if get_current_settings().api.url:
        check_server()
        yield
        return
    status = Status.last()
    with ExitStack() as stack:
        if status.api and is_up() and _admits_us(status.api):
            url = status.api
        else:
            url = stack.enter_context(_embedded_server(started or EmbeddedServer()))
        stack.enter_context(temporary_settings({PREFECT_API_URL: url, PREFECT_UI_URL: status.own_prefect}))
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
def _embedded_server(server: EmbeddedServer) -> Iterator[str]:
    bypass_proxy("http://127.0.0.1")
    try:
        yield server.wait_for_address()
    except PrefectHTTPStatusError as error:
        raise EacpError(f"Prefect's embedded server answered {error.response.status_code}. {server.advice}") from error
    finally:
        server.stop()
