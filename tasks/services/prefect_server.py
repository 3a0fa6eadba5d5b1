"""Prefect's server, as a script: the lasting one of ``eacp up``, or an embedded one for a single run."""

import asyncio
import gc
import os
import socket
import sys
import threading
import time
from dataclasses import dataclass
from http import HTTPStatus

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


async def _serve_one_run(lock_path: str) -> None:
    """On loopback. It prints its port, and stops when its standard input closes.

    Tied to that pipe, it outlives a Ctrl-C long enough to record it, and never outlives a killed run.
    """
    from prefect.server.api.server import create_app

    listener = socket.create_server(("127.0.0.1", 0))
    server = uvicorn.Server(uvicorn.Config(create_app(ephemeral=True, final=True), log_level="error"))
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
    await serving


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["--embedded", lock]:
            gc.set_threshold(100_000)  # as in eacp.__main__
            asyncio.run(_serve_one_run(lock))
            os._exit(0)  # all is stored, and the run is waiting
        case [host, port]:
            _serve_dashboard(host, int(port))
        case _:
            sys.exit("Give a host and a port, or --embedded and a lock file.")
