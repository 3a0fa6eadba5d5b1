"""The user's schedules. Each is a deployment of its own, so that one's run does not keep another's from starting."""

from flows.deployments import FLOWS, OURS, options_for  # isort: skip

import re
from typing import Any, NamedTuple

from prefect import get_client
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.schedules import CronSchedule
from prefect.deployments.runner import RunnerDeployment

from eacp.errors import InputError, suggest
from flows.timing import Timing


class Scheduled(NamedTuple):
    name: str
    timing: Timing
    is_on: bool
    subject: str


def set_schedule(flow: str, name: str, parameters: dict[str, Any], timing: Timing) -> str:
    """A schedule of the same name is replaced, if it runs the same thing. Returns the name."""
    name = " ".join(re.sub(r"[/%&<>]", " ", name).split())
    name += " (scheduled)" * (name in FLOWS)
    existing = next((each for each in _deployments() if each.name == name), None)
    if existing and _subject(existing.parameters) != _subject(parameters):
        raise InputError(
            f"The schedule '{name}' runs {_subject(existing.parameters)}. Choose another --schedule-name, or remove it."
        )
    schedule = CronSchedule(cron=timing.cron, timezone=timing.zone)
    options = options_for(name, None)
    options.update(parameters=parameters, schedules=[schedule], paused=False)
    RunnerDeployment.from_flow(FLOWS[flow], **options).apply()
    return name


def list_schedules() -> list[Scheduled]:
    return [
        Scheduled(
            deployment.name,
            Timing(each.schedule.cron, each.schedule.timezone or "UTC"),
            each.active and not deployment.paused,
            _subject(deployment.parameters | (each.parameters or {})),
        )
        for deployment in _deployments()
        for each in deployment.schedules
        if isinstance(each.schedule, CronSchedule)
    ]


def remove_schedule(name: str) -> None:
    """Its past runs stay."""
    known = {each.name: each for each in _deployments() if each.name not in FLOWS or each.schedules}
    if name not in known:
        hint = suggest(name, known, "'eacp schedule' lists them.")
        raise InputError(f"There is no schedule '{name}'. {hint}")
    with get_client(sync_client=True) as client:
        if name in FLOWS:
            for schedule in known[name].schedules:
                client.delete_deployment_schedule(known[name].id, schedule.id)
        else:
            client.delete_deployment(known[name].id)


def _deployments() -> list[DeploymentResponse]:
    with get_client(sync_client=True) as client:
        return sorted(client.read_deployments(deployment_filter=OURS), key=lambda each: each.name)


def _subject(parameters: dict[str, Any]) -> str:
    return str(parameters.get("file") or parameters.get("name") or parameters.get("settings", {}).get("folder", ""))
