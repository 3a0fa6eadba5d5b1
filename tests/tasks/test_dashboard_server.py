import asyncio

import httpx
import pytest
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Mount, Route

from tasks.services.dashboard_server import RetryWhenBusy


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
