"""The deployments of ``eacp up``: one for each flow, and one for each of the user's schedules.

A schedule has its own, so that one's run does not keep another's from starting.
"""

from flows.evaluate import demo, evaluate, experiment_file, preset, stream  # isort: skip

import re
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from prefect import Flow, get_client
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.filters import DeploymentFilter, DeploymentFilterTags
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.schedules import CronSchedule, IntervalSchedule, NoSchedule, RRuleSchedule
from prefect.deployments.runner import RunnerDeployment
from prefect.types.entrypoint import EntrypointType

from eacp.errors import InputError, setting, suggest
from flows.after_alert import audit, certify, predict
from flows.download import download
from flows.monitor import monitor

Item = TypeVar("Item")
TAG, VERSION = "eacp", "2"
OURS = DeploymentFilter(tags=DeploymentFilterTags(all_=[TAG]))
_ALL: list[Flow[..., Any]] = [
    demo,
    evaluate,
    stream,
    download,
    monitor,
    predict,
    audit,
    certify,
    preset,
    experiment_file,
]
FLOWS = {flow.name: flow for flow in _ALL}


class Scheduled(NamedTuple):
    name: str
    schedule: CronSchedule | IntervalSchedule | RRuleSchedule
    is_on: bool
    subject: str

    @property
    def when(self) -> str:
        if isinstance(self.schedule, IntervalSchedule):
            return f"every {self.schedule.interval}"
        return self.schedule.cron if isinstance(self.schedule, CronSchedule) else " ".join(self.schedule.rrule.split())


def options_for(name: str, existing: DeploymentResponse | None) -> dict[str, Any]:
    """What the user has changed in the dashboard stays."""
    options: dict[str, Any] = {
        "name": name,
        "tags": [TAG],
        "version": VERSION,
        "entrypoint_type": EntrypointType.MODULE_PATH,
        # The flow checks them, and knows more than the form's choices.
        "enforce_parameter_schema": False,
        "concurrency_limit": ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.ENQUEUE),
    }
    if existing is None:
        return options
    options |= {"paused": existing.paused, "parameters": existing.parameters, "tags": existing.tags}
    options["schedules"] = [
        DeploymentScheduleCreate(schedule=each.schedule, active=each.active, parameters=each.parameters, slug=each.slug)
        for each in existing.schedules
    ]
    if existing.global_concurrency_limit and existing.concurrency_options:
        options["concurrency_limit"] = ConcurrencyLimitConfig(
            limit=existing.global_concurrency_limit.limit,
            # The first version cancelled every run that came while one was going, even one started by hand.
            collision_strategy=existing.concurrency_options.collision_strategy
            if existing.version == VERSION
            else ConcurrencyLimitStrategy.ENQUEUE,
        )
    return options


def set_schedule(flow: str, name: str, parameters: dict[str, Any], cron: str, zone: str) -> str:
    """A schedule of the same name is replaced, if it runs the same thing. Returns the name."""
    name = " ".join(re.sub(r"[/%&<>]", " ", name).split())
    name += " (scheduled)" * (name in FLOWS)
    existing = next((each for each in our_deployments() if each.name == name), None)
    if existing and _subject(existing.parameters) != _subject(parameters):
        remedy = f"Choose another {setting('schedule_name')}, or remove it."
        raise InputError(f"The schedule '{name}' runs {_subject(existing.parameters)}. {remedy}")
    schedule = CronSchedule(cron=cron, timezone=zone)
    options = options_for(name, None)
    options.update(parameters=parameters, schedules=[schedule], paused=False)
    RunnerDeployment.from_flow(FLOWS[flow], **options).apply()
    return name


def list_schedules() -> list[Scheduled]:
    return [
        Scheduled(
            deployment.name,
            each.schedule,
            each.active and not deployment.paused,
            _subject(deployment.parameters | (each.parameters or {})),
        )
        for deployment in our_deployments()
        for each in deployment.schedules
        if not isinstance(each.schedule, NoSchedule)
    ]


def remove_schedule(name: str) -> None:
    """Its past runs stay."""
    known = {each.name: each for each in our_deployments() if each.name not in FLOWS or each.schedules}
    if name not in known:
        hint = suggest(name, known, "'eacp schedule' lists them.")
        raise InputError(f"There is no schedule '{name}'. {hint}")
    with get_client(sync_client=True) as client:
        if name in FLOWS:
            for schedule in known[name].schedules:
                client.delete_deployment_schedule(known[name].id, schedule.id)
        else:
            client.delete_deployment(known[name].id)


def our_deployments() -> list[DeploymentResponse]:
    with get_client(sync_client=True) as client:
        return sorted(every_page(client.read_deployments), key=lambda each: each.name)


def every_page(read: Callable[..., list[Item]], **filters: Any) -> list[Item]:
    """Of our deployments or their runs. Prefect gives 200 at a time, or as many as its server is set to."""
    found: list[Item] = []
    while page := read(deployment_filter=OURS, offset=len(found), **filters):
        found += page
    return found


def _subject(parameters: dict[str, Any]) -> str:
    return str(parameters.get("file") or parameters.get("name") or parameters.get("settings", {}).get("folder", ""))
