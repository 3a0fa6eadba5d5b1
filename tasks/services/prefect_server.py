"""Prefect's server, as a script: embedded, for a single run."""

import asyncio
import gc
import os
import socket
import sqlite3
import sys
import threading
from contextlib import closing
from pathlib import Path

import uvicorn
from filelock import FileLock
from starlette.types import ASGIApp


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
        case _:
            sys.exit("Give --embedded and a lock file.")
