"""The deployments of ``eacp up``: one for each flow, and one for each schedule."""

from flows.evaluate import demo, evaluate, experiment_file, preset, stream  # isort: skip

from typing import Any

from prefect import Flow
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.filters import DeploymentFilter, DeploymentFilterTags
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.client.schemas.responses import DeploymentResponse
from prefect.types.entrypoint import EntrypointType

from flows.download import download
from flows.monitor import monitor

TAG = "eacp"
OURS = DeploymentFilter(tags=DeploymentFilterTags(all_=[TAG]))
_ALL: list[Flow[..., Any]] = [demo, evaluate, stream, download, monitor, preset, experiment_file]
FLOWS = {flow.name: flow for flow in _ALL}


def options_for(name: str, existing: DeploymentResponse | None) -> dict[str, Any]:
    """What the user has changed in the dashboard stays."""
    options: dict[str, Any] = {
        "name": name,
        "tags": [TAG],
        "entrypoint_type": EntrypointType.MODULE_PATH,
        # The flow checks them, and knows more than the form's choices.
        "enforce_parameter_schema": False,
        "concurrency_limit": ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW),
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
            collision_strategy=existing.concurrency_options.collision_strategy,
        )
    return options
