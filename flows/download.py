"""The flow that downloads data sets ahead of an experiment."""

# ruff: noqa: E402
from tasks.environment import configure

configure()  # before Prefect is imported, which is when it reads its settings

from prefect import flow

from eacp.data.sources import DataSource, catalogue_sources
from eacp.errors import EacpError
from eacp.plugins import load_plugins
from tasks.downloads import download_archive, plan_downloads


@flow(persist_result=False)
def download(names: list[str]) -> None:
    """Download data sets of the catalogue, such as imagenet-r or imagenet-c/fog/*, unless they are here."""
    load_plugins()
    if failures := download_missing(catalogue_sources(names)):
        raise EacpError("\n".join(failures.values()))


def download_missing(sources: list[DataSource]) -> dict[str, str]:
    """Try every archive that the sources need. Returns the error for each that failed, by its file name."""
    failures = {}
    for archive, target in plan_downloads(sources):
        try:
            download_archive(archive, target)
        except EacpError as error:
            failures[archive.filename] = str(error)
    return failures
