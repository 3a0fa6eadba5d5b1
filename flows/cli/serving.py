"""``eacp up``."""

import signal
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import TYPE_CHECKING, Annotated

from typer import Option

from flows.cli import options
from flows.cli.reporting import Verbose, output, reporting
from tasks.console import messages

if TYPE_CHECKING:
    from tasks.services.status import Status

STOPPING = (signal.SIGINT, signal.SIGTERM)


def up(
    prefect_port: Annotated[int, Option(metavar="P", min=1, max=65535)] = 4200,
    mlflow_port: Annotated[int, Option(metavar="P", min=1, max=65535)] = 5000,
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
            from tasks.services.servers import Listener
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
