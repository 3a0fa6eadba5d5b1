"""Tasks that download data sets. They do not retry: the library does, and resumes where it broke off."""

from pathlib import Path

from prefect import task
from prefect.cache_policies import NO_CACHE

from eacp.data.download.archive import Archive
from eacp.data.download.fetching import check_space, fetch
from eacp.data.sources import DataSource
from tasks.dashboard import download_bar


@task(task_run_name="download: find what is missing", cache_policy=NO_CACHE)
def plan_downloads(sources: list[DataSource]) -> list[tuple[Archive, Path]]:
    wanted = list(dict.fromkeys(filter(None, (source.download() for source in sources))))
    check_space({archive: [target] for archive, target in wanted})
    return wanted


@task(task_run_name="download: {archive.filename}", cache_policy=NO_CACHE)
def download_archive(archive: Archive, target: Path) -> None:
    fetch([(archive, target)], download_bar)
