"""``eacp up``, and ``eacp schedule`` for what it runs."""

import os
import signal
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Annotated, Any

from rich import box
from rich.table import Column, Table
from typer import Argument, Option

from eacp.errors import InputError, setting
from flows.cli import options
from flows.cli.command import Verbose, output, reporting, server_for
from flows.cli.timing import Timing, next_time, parse_timing
from tasks.console import command_for, messages

if TYPE_CHECKING:
    from tasks.services.status import Status

STOPPING = (signal.SIGINT, signal.SIGTERM)


def up(
    prefect_port: Annotated[int, Option(metavar="P", min=1, max=65535, help="Of Prefect's dashboard.")] = 4200,
    mlflow_port: Annotated[int, Option(metavar="P", min=1, max=65535, help="Of MLflow's UI.")] = 5000,
    host: Annotated[str, Option(metavar="ADDRESS", help="0.0.0.0 lets other machines in.")] = "127.0.0.1",
    plugin: options.Plugins = None,
    verbose: Verbose = False,
) -> None:
    """Start Prefect's dashboard, MLflow's UI, and a runner for flows and schedules."""
    with reporting(verbose), suppress(KeyboardInterrupt):
        from filelock import Timeout

        from eacp.plugins import add_files, load_plugins
        from tasks.environment import configure
        from tasks.services.status import Status, up_lock

        configure()
        add_files(plugin or [])
        load_plugins()
        try:
            held = up_lock().acquire(timeout=1)  # another command may be asking whether it is free
        except Timeout:
            _show(Status.last(), "eacp up is running already.")
            return
        with held:
            for number in STOPPING:
                signal.signal(number, _stop)
            from tasks.services.listener import Listener
            from tasks.services.supervisor import supervise

            listeners = (Listener(host, prefect_port), Listener(host, mlflow_port))
            runner = Path(__file__).parent.with_name("runner.py")
            supervise(*listeners, runner, lambda status: _show(status, "Ctrl-C stops it."))


def _show(status: "Status", remark: str) -> None:
    output.print(f"Prefect  {status.prefect}\nMLflow   {status.mlflow}\n{remark}", soft_wrap=True)


def _stop(number: int, frame: FrameType | None) -> None:
    for each in STOPPING:
        signal.signal(each, signal.SIG_IGN)
    messages.print("Stopping", style="dim")
    raise KeyboardInterrupt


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
            from flows.presets import find_file
            from flows.runs.experiment_file import load_experiments
            from flows.runs.plans import check_all

            timing, path = parse_timing(cron, timezone), find_file(file, Path()).absolute()
            check_all(load_experiments(path, {}), "schedule")
            add_schedule("experiment-file", schedule_name or path.stem, {"file": str(path)}, timing)
        else:
            raise InputError(
                f"Name a file and a time, as in: eacp schedule nightly.yaml --cron '0 3 * * *'; or {setting('remove')}."
            )


def add_schedule(flow: str, name: str, parameters: dict[str, Any], timing: Timing) -> None:
    from eacp.plugins import FILES_VARIABLE
    from tasks.services.status import is_up

    with server_for("flows.deployments"):
        from flows.deployments import set_schedule

        name = set_schedule(flow, name, parameters, timing.cron, timing.zone)
    output.print(f"Scheduled '{name}'. Its next run is at {timing.first:%Y-%m-%d %H:%M} in {timing.zone}.")
    if os.environ.get(FILES_VARIABLE):
        output.print("Its runs have only the plug-ins that 'eacp up' was given, so give it these too.", style="bold")
    if not is_up():
        output.print(f"It runs only while this does: {command_for('eacp')} up", style="bold")


def _remove_and_list(name: str | None) -> None:
    with server_for("flows.deployments"):
        from flows.deployments import list_schedules, remove_schedule

        if name:
            remove_schedule(name)
            output.print(f"Removed '{name}'.")
        schedules = list_schedules()
    headings = ("name", "when", "time zone", "next run", Column("runs", overflow="fold"))
    table = Table(*headings, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for each in schedules:
        upcoming = next_time(each.schedule) if each.is_on else None
        shown = f"{upcoming:%Y-%m-%d %H:%M}" if upcoming else "never" if each.is_on else "paused"
        table.add_row(each.name, each.when, each.schedule.timezone or "UTC", shown, each.subject)
    output.print(table if schedules else "Nothing is scheduled.")
