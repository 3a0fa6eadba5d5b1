"""``eacp schedule``."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from rich import box
from rich.table import Column, Table
from typer import Argument, Option

from eacp.errors import InputError
from flows.cli import options
from flows.cli.reporting import Verbose, output, reporting
from flows.cli.starting import server_for
from tasks.addresses import command_for

if TYPE_CHECKING:
    from flows.timing import Timing


def schedule(
    file: Annotated[str | None, Argument(metavar="[EXPERIMENT.yaml | PRESET]", help="Read anew by each run.")] = None,
    cron: options.Cron = None,
    timezone: options.Timezone = None,
    schedule_name: options.ScheduleName = None,
    remove: Annotated[str | None, Option(metavar="NAME", help="Remove this schedule.")] = None,
    verbose: Verbose = False,
) -> None:
    """Run an experiment file on a schedule. With no arguments, list the schedules."""
    with reporting(verbose):
        if not (file or cron or timezone or schedule_name):
            _remove_and_list(remove)
        elif file and cron and not remove:
            from flows.experiment_file import load_experiments
            from flows.preflight import check_all
            from flows.presets import find_file
            from flows.timing import parse_timing

            timing, path = parse_timing(cron, timezone), find_file(file, Path()).absolute()
            check_all(load_experiments(path, {}), for_later=True)
            add_schedule("experiment-file", schedule_name or path.stem, {"file": str(path)}, timing)
        else:
            raise InputError(
                "Name a file and --cron, as in: eacp schedule nightly.yaml --cron '0 3 * * *'; or --remove."
            )


def add_schedule(flow: str, name: str, parameters: dict[str, Any], timing: "Timing") -> None:
    from eacp.plugins import FILES_VARIABLE
    from tasks.services.status import is_up

    with server_for("flows.schedules"):
        from flows.schedules import set_schedule

        name = set_schedule(flow, name, parameters, timing)
    output.print(f"Scheduled '{name}'. Its next run is at {timing.next_time():%Y-%m-%d %H:%M} in {timing.zone}.")
    if os.environ.get(FILES_VARIABLE):
        output.print("Its runs have only the plug-ins that 'eacp up' was given, so give it these too.", style="bold")
    if not is_up():
        output.print(f"It runs only while this does: {command_for('eacp')} up", style="bold")


def _remove_and_list(name: str | None) -> None:
    with server_for("flows.schedules"):
        from flows.schedules import list_schedules, remove_schedule

        if name:
            remove_schedule(name)
            output.print(f"Removed '{name}'.")
        schedules = list_schedules()
    headings = ("name", "cron", "time zone", "next run", Column("runs", overflow="fold"))
    table = Table(*headings, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for each in schedules:
        upcoming = f"{each.timing.next_time():%Y-%m-%d %H:%M}" if each.is_on else "paused"
        table.add_row(each.name, *each.timing, upcoming, each.subject)
    output.print(table if schedules else "Nothing is scheduled.")
