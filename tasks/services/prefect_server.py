"""The Prefect server of ``eacp up``, as a script.

On SQLite, a request that reads and then writes fails at once if another is writing. Prefect rolls it back and answers
503, which its Python client takes as "ask again". The dashboard does not, so here the server asks itself again.
"""

import argparse
import asyncio
import time
from dataclasses import dataclass
from http import HTTPStatus

import uvicorn
from starlette.types import ASGIApp, Message, Receive, Scope, Send

PAUSE_SECONDS = 0.1


@dataclass
class RetryWhenBusy:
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


def create() -> ASGIApp:
    from prefect.server.api.server import create_app

    return RetryWhenBusy(create_app())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("host")
    parser.add_argument("port", type=int)
    address = parser.parse_args()
    uvicorn.run(
        create, factory=True, host=address.host, port=address.port, access_log=False, timeout_graceful_shutdown=3
    )
