"""Prefect's server for a single run, as a script. Its argument is a lock file."""

import asyncio
import gc
import os
import socket
import sys
import threading

import uvicorn
from filelock import FileLock
from starlette.types import ASGIApp


def _serve_one_run(lock_path: str) -> None:
    """On loopback. A byte on its standard input lets it open the database, and then it prints its port.

    It stops when that pipe closes, so it outlives a Ctrl-C long enough to record it, and never outlives a killed run.
    """
    from prefect.server.api.server import create_app

    gc.freeze()  # as create_app collects
    app = create_app(ephemeral=True, final=True)
    if os.read(sys.stdin.fileno(), 1):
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
    gc.freeze()
    gc.enable()
    await serving


if __name__ == "__main__":
    gc.disable()  # until it has started: what it makes by then lives for good
    gc.set_threshold(100_000)
    _serve_one_run(sys.argv[1])
    os._exit(0)  # all is stored, and the run is waiting
