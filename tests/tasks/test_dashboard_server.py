import asyncio
import uuid
from datetime import timedelta
from types import SimpleNamespace

import httpx
import pytest
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Mount, Route

from tasks.services import dashboard_server
from tasks.services.dashboard_server import LEASE_SECONDS, ConcurrencyLeaseStorage, RetryWhenBusy


def post_to_an_app_that_raises(errors, patience_seconds=60):
    """Mounted, and answering for its errors, as Prefect's API is. Gives the reply, and each body that the app read."""
    bodies = []

    async def echo(request):
        bodies.append(await request.body())
        if errors:
            raise errors.pop(0)
        return Response(bodies[-1], 201)

    def answer_for(request, error):
        return Response("sorry", 503 if isinstance(error, TimeoutError) else 500)

    api = Starlette(routes=[Route("/echo", echo, methods=["POST"])], exception_handlers={Exception: answer_for})
    app = RetryWhenBusy(Starlette(routes=[Mount("/api", api)]), patience_seconds)

    async def in_parts():
        yield b"one, "
        yield b"two"

    async def post():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app, raise_app_exceptions=False)) as client:
            return await client.post("http://app.test/api/echo", content=in_parts())

    return asyncio.run(post()), bodies


@pytest.mark.parametrize("refusals", [0, 1, 3])
def test_a_busy_app_is_asked_again_with_the_whole_body(refusals):
    reply, bodies = post_to_an_app_that_raises([TimeoutError()] * refusals)
    assert (reply.status_code, reply.text) == (201, "one, two")
    assert bodies == [b"one, two"] * (refusals + 1)


def test_another_error_is_not_tried_again():
    reply, bodies = post_to_an_app_that_raises([ValueError()])
    assert (reply.status_code, len(bodies)) == (500, 1)


def test_an_app_that_stays_busy_gets_to_say_so():
    reply, _ = post_to_an_app_that_raises([TimeoutError()] * 100, patience_seconds=0.2)
    assert (reply.status_code, reply.text) == (503, "sorry")


def test_a_lease_that_lapsed_in_sleep_is_taken_back_only_from_a_run_that_does_not_renew_it(tmp_path, monkeypatch):
    async def taken_back_at(second):
        monkeypatch.setattr(dashboard_server, "time", SimpleNamespace(monotonic=lambda: second))
        return await ConcurrencyLeaseStorage(tmp_path).read_expired_lease_ids()  # Prefect makes one for each use

    async def wake_up():
        storage = ConcurrencyLeaseStorage(tmp_path)
        alive, dead = [await storage.create_lease([uuid.uuid4()], timedelta(hours=-8)) for _ in range(2)]
        assert [await taken_back_at(second) for second in (0, LEASE_SECONDS - 1)] == [[], []]
        assert await storage.renew_lease(alive.id, timedelta(seconds=LEASE_SECONDS))
        assert await taken_back_at(LEASE_SECONDS) == [dead.id]

    asyncio.run(wake_up())


@pytest.mark.slow
def test_every_page_of_deployments_is_read(shared_prefect):
    from prefect import get_client

    from flows.deployments import TAG, every_page

    with get_client(sync_client=True) as client:
        flow = client.create_flow_from_name("paged")
        made = {client.create_deployment(flow, f"paged {number}", tags=[TAG]) for number in range(5)}
        found = {each.id for each in every_page(client.read_deployments, limit=2)}
        for each in made:
            client.delete_deployment(each)
    assert made <= found
