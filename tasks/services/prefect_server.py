"""Prefect's server, as a script: the lasting one of ``eacp up``, or an embedded one for a single run."""

import asyncio
import gc
import os
import socket
import sqlite3
import sys
import threading
import time
from contextlib import closing
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path

import uvicorn
from filelock import FileLock
from starlette.types import ASGIApp, Message, Receive, Scope, Send

PAUSE_SECONDS = 0.1


@dataclass
class RetryWhenBusy:
    """On SQLite, a request that reads and then writes fails at once if another is writing.

    Prefect rolls it back and answers 503, which its Python client takes as "ask again". The dashboard does not, so
    here the server asks itself again.
    """

    app: ASGIApp
    patience_seconds: float = 30

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        deadline = time.monotonic() + self.patience_seconds
        received: list[Message] = []
        while not await self._answer(scope, receive, send, received, last=time.monotonic() >= deadline):
            await asyncio.sleep(PAUSE_SECONDS)

    async def _answer(self, scope: Scope, receive: Receive, send: Send, received: list[Message], *, last: bool) -> bool:
        """False if the app was busy, and then nothing has been sent."""
        replayed, busy = iter(received.copy()), False

        async def receive_again() -> Message:
            if (message := next(replayed, None)) is None:
                received.append(message := await receive())
            return message

        async def send_unless_busy(message: Message) -> None:
            nonlocal busy
            if message["type"] == "http.response.start":
                busy = message["status"] == HTTPStatus.SERVICE_UNAVAILABLE and not last
            if not busy:
                await send(message)

        try:
            await self.app(dict(scope), receive_again, send_unless_busy)  # a copy, as routing alters it
        except Exception:
            if not busy:  # Starlette raises an error again after it has answered for it
                raise
        return not busy


def _serve_dashboard(host: str, port: int) -> None:
    def create() -> ASGIApp:
        from prefect.server.api.server import create_app

        return RetryWhenBusy(create_app())

    uvicorn.run(create, factory=True, host=host, port=port, access_log=False, timeout_graceful_shutdown=3)


def may_have_automations(database_url: str) -> bool:
    """Whether Prefect's database may hold one. Only a SQLite file is asked."""
    kind, _, path = database_url.partition(":///")
    if not kind.startswith("sqlite") or "?" in path:
        return True
    if not Path(path).exists():
        return False
    try:
        with closing(sqlite3.connect(path)) as database:
            return bool(database.execute("SELECT 1 FROM automation").fetchone())
    except sqlite3.Error:
        return True


def _serve_one_run(lock_path: str) -> None:
    """On loopback. A byte on its standard input lets it open the database, and then it prints its port.

    It stops when that pipe closes, so it outlives a Ctrl-C long enough to record it, and never outlives a killed run.
    """
    from prefect.server.api.server import create_app
    from prefect.settings import (
        PREFECT_API_DATABASE_CONNECTION_URL,
        PREFECT_API_SERVICES_TRIGGERS_ENABLED,
        temporary_settings,
    )

    gc.freeze()  # as create_app collects
    app = create_app(ephemeral=True, final=True)
    if not os.read(sys.stdin.fileno(), 1):
        return
    # The services that act on automations take a second to start.
    is_needed = may_have_automations(PREFECT_API_DATABASE_CONNECTION_URL.value())
    with temporary_settings({} if is_needed else {PREFECT_API_SERVICES_TRIGGERS_ENABLED: False}):
        asyncio.run(_serve_until_closed(app, lock_path))


async def _serve_until_closed(app: ASGIApp, lock_path: str) -> None:
    listener = socket.create_server(("127.0.0.1", 0))
    # asyncio does this only for a socket that names its protocol. Without it, each answer waits 40 ms for an ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    server = uvicorn.Server(uvicorn.Config(app, log_level="error"))
    # Two servers that migrate one new database at once break it.
    with FileLock(lock_path):
        serving = asyncio.create_task(server.serve([listener]))
        while not (server.started or serving.done()):
            await asyncio.sleep(0.02)

    def stop_with_the_run() -> None:
        os.read(sys.stdin.fileno(), 1)
        server.should_exit = True

    if server.started:
        threading.Thread(target=stop_with_the_run, daemon=True).start()
        print(f"port {listener.getsockname()[1]}", flush=True)
        await _warm_up(app)
    gc.freeze()
    gc.enable()
    await serving


async def _warm_up(app: ASGIApp) -> None:
    """Routes and queries are prepared at their first use, which can be while the run is still importing."""
    import httpx

    transport = httpx.ASGITransport(app, raise_app_exceptions=False)
    async with httpx.AsyncClient(transport=transport, base_url="http://127.0.0.1/api") as client:
        await client.post("/artifacts/filter", json={"limit": 0})
        await client.get("/admin/version")


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--embedded", lock]:
            gc.disable()  # until it has started: what it makes by then lives for good
            gc.set_threshold(100_000)
            _serve_one_run(lock)
            os._exit(0)  # all is stored, and the run is waiting
        case [host, port]:
            _serve_dashboard(host, int(port))
        case _:
            sys.exit("Give a host and a port, or --embedded and a lock file.")
