"""``eacp download``."""

from typing import Annotated

from typer import Argument

from flows.cli.reporting import Verbose, output, reporting
from flows.cli.starting import server_for


def download(
    names: Annotated[list[str], Argument(metavar="NAME...", help="See 'eacp ls datasets'.")], verbose: Verbose = False
) -> None:
    """Download data sets, unless they are here. A broken download resumes."""
    with reporting(verbose):
        from eacp.data.catalogue import find_copy
        from eacp.data.sources import catalogue_sources
        from eacp.plugins import load_plugins

        load_plugins()
        sources = catalogue_sources(names)
        if list(filter(None, (source.download() for source in sources))):
            with server_for("flows.download"):
                from flows.download import download as download_flow

                download_flow(names)
        for part in filter(None, (source.parsed.part for source in sources)):
            output.print(f"{part}: {find_copy(part)}", soft_wrap=True)
