"""The command line. Commands import what they need when they run, so that --help is quick."""

from typing import Annotated

import typer

from eacp import __version__
from flows.cli import auditing, cache, catalogue, doctor, monitoring, predicting, report, running, serving

app = typer.Typer(
    help="Prediction sets that adapt to distribution shift without labels. Start with: eacp demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
app.command()(running.demo)
app.command()(running.run)
app.command()(report.report)
app.command()(predicting.calibrate)
app.command()(predicting.predict)
app.command()(auditing.audit)
app.command()(monitoring.monitor)
app.command()(serving.up)
app.command()(serving.schedule)
app.command()(catalogue.download)
app.command()(catalogue.ls)
app.command()(doctor.doctor)
app.add_typer(cache.app, name="cache")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"eacp {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    pass
