"""The runner of ``eacp up``, as a script.

It runs the flows that it holds itself. A deployment's entry point, pull steps and job variables can be changed by
anyone who reaches the dashboard, so they are never read.
"""

# ruff: noqa: E402
from eacp.launch import collect_seldom

# Out here, as each flow run's process starts by importing this file.
collect_seldom()

import argparse
import asyncio
from pathlib import Path
from uuid import UUID

if __name__ == "__main__":  # a flow run's process loads only what its own flow needs
    from flows.deployments import FLOWS, every_page, options_for, our_deployments
    from tasks.tracking.outbox import catch_up

from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.runner import Runner
from prefect.states import Cancelled, Crashed

from eacp.plugins import load_plugins

POLL_SECONDS = 2
UNDER_WAY = ["PENDING", "RUNNING", "CANCELLING"]


async def serve(ready: Path, *, alone: bool) -> None:
    runner = Runner("eacp", query_seconds=POLL_SECONDS, prefetch_seconds=0, limit=None, pause_on_shutdown=False)
    held = await _take_on_new(runner, set())
    names = {deployment.name for deployment in await asyncio.to_thread(our_deployments)}
    for name in FLOWS.keys() - names:
        held.add(await runner.aadd_flow(FLOWS[name], **options_for(name, None)))
    if alone:
        await asyncio.to_thread(_end_orphans)
    ready.touch()
    watching = asyncio.create_task(_watch(runner, held))
    await runner.start()
    watching.cancel()


async def _watch(runner: Runner, held: set[UUID]) -> None:
    await asyncio.to_thread(catch_up)
    while True:
        await asyncio.sleep(POLL_SECONDS)
        try:
            held |= await _take_on_new(runner, held)
            await asyncio.to_thread(_skip_scheduled)
        except Exception as error:  # the server may be starting again
            print(f"Cannot look at the schedules: {error!r}", flush=True)


async def _take_on_new(runner: Runner, held: set[UUID]) -> set[UUID]:
    added = set()
    async with get_client() as client:
        for deployment in await asyncio.to_thread(our_deployments):
            if deployment.id not in held and not deployment.work_pool_name:
                if flow := FLOWS.get((await client.read_flow(deployment.flow_id)).name):
                    await runner.aadd_flow(flow, **options_for(deployment.name, deployment))
                added.add(deployment.id)
    return added


def _skip_scheduled() -> None:
    """A run that somebody started waits its turn. Scheduled ones would pile up behind a long run."""
    waiting = FlowRunFilter.model_validate({"state": {"name": {"any_": ["AwaitingConcurrencySlot"]}}})
    with get_client(sync_client=True) as client:
        for run in every_page(client.read_flow_runs, flow_run_filter=waiting):
            if run.auto_scheduled:
                client.set_flow_run_state(run.id, Cancelled(message="Skipped, as the run before it was still going."))


def _end_orphans() -> None:
    """Runs that died with an earlier runner would hold their deployments' slots."""
    under_way = FlowRunFilter.model_validate({"state": {"type": {"any_": UNDER_WAY}}})
    with get_client(sync_client=True) as client:
        for run in every_page(client.read_flow_runs, flow_run_filter=under_way):
            if not run.work_pool_name:
                message = "Its runner stopped. Run it again: finished work is kept."
                client.set_flow_run_state(run.id, Crashed(message=message), force=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("ready", type=Path, help="a file to make once the deployments are there")
    parser.add_argument("--alone", action="store_true", help="no other runner serves them")
    arguments = parser.parse_args()
    load_plugins()  # whose methods the forms offer
    asyncio.run(serve(arguments.ready, alone=arguments.alone))
