"""Prefect's lasting server, for ``eacp up``, as a script. It mends three things that a user would meet."""

import asyncio
import gc
import sys
import time
from dataclasses import dataclass
from http import HTTPStatus
from typing import ClassVar
from uuid import UUID

import httpx
import uvicorn
from prefect.server.concurrency.lease_storage import filesystem
from starlette.requests import Request
from starlette.responses import RedirectResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

LINKED_PAGES = ("/runs/flow-run/", "/deployments/deployment/")
PAUSE_SECONDS = 0.1
# A run renews its lease within the lease's length, which is this.
LEASE_SECONDS = 300


class ConcurrencyLeaseStorage(filesystem.ConcurrencyLeaseStorage):
    """Who holds each deployment's one slot. It is on disk, as a restart would else forget that, and never free it.

    Prefect ends a run whose lease it has taken back, and all leases lapse while a laptop sleeps. So a lapsed one is
    taken back only once its run has had the time to renew it.
    """

    _lapsed_since: ClassVar[dict[UUID, float]] = {}

    async def read_expired_lease_ids(self, limit: int = 100) -> list[UUID]:
        now, lapsed = time.monotonic(), await super().read_expired_lease_ids(limit)
        since = ConcurrencyLeaseStorage._lapsed_since = {each: self._lapsed_since.get(each, now) for each in lapsed}
        return [each for each in lapsed if now - since[each] >= LEASE_SECONDS]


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


@dataclass
class ToPreferredInterface:
    """Of Prefect's two interfaces, its front page leads to the browser's choice, but other links to the older."""

    app: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and scope["path"].startswith(LINKED_PAGES):
            request = Request(scope)
            async with httpx.AsyncClient(transport=httpx.ASGITransport(self.app)) as client:
                front = await client.get("http://127.0.0.1/", headers=request.headers.raw)
            if front.is_redirect and (base := front.headers["location"].rstrip("/")):
                page = request.url.replace(scheme="", netloc="", path=base + scope["path"])
                await RedirectResponse(str(page))(scope, receive, send)
                return
        await self.app(scope, receive, send)


if __name__ == "__main__":
    gc.set_threshold(100_000)  # what Prefect imports lives for good
    from prefect.server.api.server import create_app

    host, port = sys.argv[1:]
    app = RetryWhenBusy(ToPreferredInterface(create_app()))
    uvicorn.run(app, host=host, port=int(port), access_log=False, timeout_graceful_shutdown=3)
