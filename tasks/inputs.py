"""Tasks that find an experiment's data and models."""

from typing import Any

from prefect import State, task
from prefect.cache_policies import NO_CACHE

from eacp.data.folders import list_images
from eacp.errors import DownloadError
from eacp.models.cards import make_card
from eacp.models.names import parse_model
from eacp.passes.checks import check_fit
from eacp.references import DataRef, ModelRef


def _download_failed(task: Any, task_run: Any, state: State[Any]) -> bool:
    return isinstance(state.data, DownloadError)


@task(task_run_name="fetch data: {name}", cache_policy=NO_CACHE)
def fetch_data(name: str, location: str, limit: int | None, seed: int) -> DataRef:
    return DataRef.of(list_images(name, location).sample(limit, seed))


@task(
    task_run_name="fetch model: {name}",
    cache_policy=NO_CACHE,
    retries=2,
    retry_delay_seconds=[2, 8],
    retry_condition_fn=_download_failed,
)
def fetch_model(name: str, location: str) -> ModelRef:
    return ModelRef.of(name, make_card(parse_model(location)))


@task(task_run_name="check labels: {model.name}", cache_policy=NO_CACHE)
def check_labels(model: ModelRef, calibration: DataRef, shifts: list[DataRef], adapts: bool) -> None:
    check_fit(model, calibration, shifts, adapts=adapts)


@task(task_run_name="fingerprint: {data.name}", cache_policy=NO_CACHE)
def fingerprint(data: DataRef) -> DataRef:
    return DataRef.of(data.images().with_digests())
