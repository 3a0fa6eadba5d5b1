"""Tasks that download and find an experiment's data and models."""

from pathlib import Path
from typing import Any

from prefect import State, task
from prefect.cache_policies import NO_CACHE

from eacp.data.download.archive import Archive
from eacp.data.download.fetching import check_space, fetch
from eacp.data.imageset import ImageSet
from eacp.data.selection import keep_apart
from eacp.data.sources import DataSource
from eacp.errors import DownloadError, warn
from eacp.experiment.plan import pin_rows
from eacp.experiment.schema import Experiment
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.predict.plan import Source
from tasks.dashboard import download_bar


@task(task_run_name="download: find what is missing", cache_policy=NO_CACHE)
def plan_downloads(sources: list[DataSource]) -> list[tuple[Archive, Path]]:
    wanted = list(dict.fromkeys(filter(None, (source.download() for source in sources))))
    check_space({archive: [target] for archive, target in wanted})
    return wanted


@task(task_run_name="download: {archive.filename}", cache_policy=NO_CACHE)
def download_archive(archive: Archive, target: Path) -> None:
    """It does not retry: the library does, and resumes where it broke off."""
    fetch([(archive, target)], download_bar)


@task(task_run_name="fetch data: {source.name}", cache_policy=NO_CACHE)
def fetch_data(source: Source, opened: DataRef | None, experiment: Experiment) -> DataRef:
    """The rows that the run uses. The plan has opened the data, unless it was to be downloaded or is published."""
    return DataRef.of(pin_rows(opened.listing() if opened else source.read(experiment.tables), experiment))


def _download_failed(task: Any, task_run: Any, state: State[Any]) -> bool:
    return isinstance(state.data, DownloadError)


@task(
    task_run_name="fetch model: {name}",
    cache_policy=NO_CACHE,
    retries=2,
    retry_delay_seconds=[2, 8],
    retry_condition_fn=_download_failed,
)
def fetch_model(name: str, location: str) -> ModelRef:
    return ModelRef.fetch(name, location)


@task(task_run_name="check overlap with {calibration.name}", cache_policy=NO_CACHE)
def check_overlap(calibration: DataRef, shifts: list[DataRef], protocol: str) -> dict[str, tuple[DataRef, int]]:
    """For each shift that has calibration rows: what is left of it, and how many they are."""
    clean, found = calibration.listing(), {}
    if isinstance(clean, ImageSet) and clean.calibration_caution:
        warn(f"The images of {clean.name} {clean.calibration_caution}.")
    for shift in shifts:
        rest, count = keep_apart(shift.listing(), clean, protocol)
        if count:
            found[shift.name] = DataRef.of(rest), count
    return found
