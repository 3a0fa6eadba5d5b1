"""The flow that downloads data sets ahead of an experiment."""

from flows.forms.parameters import checked_flow  # isort: skip

from typing import Annotated

from pydantic import Field

from eacp.data.schemas import Name
from eacp.data.sources import DataSource, catalogue_sources
from eacp.errors import EacpError
from tasks.inputs import download_archive, plan_downloads

Names = Annotated[
    list[Name],
    Field(
        min_length=1,
        description="Such as imagenet-v2, imagenet-r, imagenet-a, imagenet-c/fog/*, iwildcam, rxrx1 or fmow.",
    ),
]


@checked_flow()
def download(names: Names) -> None:
    """Download public data sets, unless they are here. A broken download resumes."""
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
