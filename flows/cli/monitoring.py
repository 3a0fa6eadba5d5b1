"""``eacp monitor``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from rich import box
from rich.table import Table
from typer import Argument, Context, Option

from eacp.errors import InputError
from flows.cli import options
from flows.cli.command import Verbose, output, reporting, say
from flows.cli.serving import add_schedule
from flows.cli.timing import parse_timing

if TYPE_CHECKING:
    from eacp.monitor.settings import MonitorSettings
    from tasks.watch import Watch


@options.with_shared_flags
def monitor(
    context: Context,
    folder: Annotated[str, Argument(metavar="FOLDER", help="Where images, or tables of outputs or texts, arrive.")],
    calibration: options.CalibrationData,
    model: options.Model = None,
    model_version: options.ModelVersion = None,
    method: options.Method = None,
    alpha: options.Alpha = None,
    level: Annotated[
        float | None, Option(metavar="C", help="Warn below this coverage. [default: 1 − α − 0.05]")
    ] = None,
    step_size: Annotated[
        int | None, Option(metavar="N", help="The most images or rows in a step. [default: 256]")
    ] = None,
    labels: Annotated[
        str | None, Option(metavar="FILE", help="A table of the labels so far. [default: FOLDER/labels.csv]")
    ] = None,
    sample: Annotated[
        int | None, Option(metavar="N", help="Add N of each step, at random, to a sheet to label.")
    ] = None,
    sheet: Annotated[
        str | None, Option(metavar="FILE", help="That sheet, a .csv. [default: FOLDER/spot-check.csv]")
    ] = None,
    fail_on_alert: Annotated[
        bool, Option("--fail-on-alert", help="Exit with 1 on an alert, and for as long as it stands.")
    ] = False,
    name: Annotated[str | None, Option(metavar="TEXT", help="The MLflow experiment. [default: eacp monitor]")] = None,
    cron: options.Cron = None,
    timezone: options.Timezone = None,
    schedule_name: options.ScheduleName = None,
    verbose: Verbose = False,
    **shared: Any,
) -> None:
    """Handle a folder's new images or rows, and warn if coverage is probably slipping."""
    with reporting(verbose):
        from eacp.monitor.settings import MonitorSettings

        settings = options.settings_from(MonitorSettings, context.params)
        settings.check()
        if cron:
            from eacp.predict.prediction_plan import PredictionPlan

            PredictionPlan.of(settings).check_files()
            # Only what was typed, so that each run follows the calibration as it then is.
            typed = options.typed_settings(MonitorSettings, context.params)
            given = typed.anchored().model_dump(mode="json", exclude_defaults=True)
            parameters = {"settings": given | typed.model_dump(include={"method"}, exclude_unset=True)}
            add_schedule("monitor", schedule_name or settings.path.name, parameters, parse_timing(cron, timezone))
            return
        if timezone or schedule_name:
            raise InputError("--timezone and --schedule-name go with --cron. Add that, or leave them out.")
        _watch(settings)


def _watch(settings: "MonitorSettings") -> None:
    from tasks.watch import remember_files, watch_if_idle

    if watch := watch_if_idle(settings):
        _present(watch, settings.sheet_path)
        return
    from tasks.orchestration import prefect_server

    with prefect_server("flows.monitor", tracks=True):
        from flows.monitor import WatchError
        from flows.monitor import monitor as monitor_flow

        try:
            _present(monitor_flow(settings), settings.sheet_path)
        except WatchError as error:
            _present(error.watch, settings.sheet_path)
            raise
    remember_files(settings)


def _present(watch: "Watch", sheet: Path) -> None:
    from eacp.monitor.commands import explain_commands
    from eacp.monitor.labelling import Tally
    from eacp.monitor.steps import ACCEPTED, ESTIMATE
    from eacp.monitor.verdict import LOW_COVERAGE_EVENT
    from eacp.monitor.weak_spots import describe_errors
    from tasks.tracking.ui import how_to_open, run_address

    if watch.new:
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
        columns = {"mean_size": "set size", "entropy_quantile": "entropy quantile"}
        columns |= {ESTIMATE: "splitcp's estimated coverage"} | ({ACCEPTED: "accepted"} if watch.decision_basis else {})
        for heading in ("step", f"new {watch.noun}", *columns.values()):
            table.add_column(heading, justify="right")
        for number, _, metrics in watch.new:
            figures = map(metrics.get, columns)
            table.add_row(
                str(number), f"{metrics['n']:,.0f}", *("" if each is None else f"{each:.2f}" for each in figures)
            )
        output.print(table)
    else:
        output.print(f"No new {watch.noun}.")
    emitted = f" Emitted the Prefect event {LOW_COVERAGE_EVENT}." if watch.announced else ""
    say(watch.verdict.message + emitted, style="bold red" if emitted else None)
    if not watch.labels.tallies:
        say("No label counts so far, so coverage is only an estimate, from the model's own doubt.")
    elif (so_far := Tally.pool(watch.labels.tallies).describe()) not in watch.verdict.message:
        say(f"Over all steps, {so_far}")
    if watch.decision_basis:
        say(f"The last step's decisions: {watch.decision_basis}")
    if errors := describe_errors(watch.labels.rows):
        say(f"Measured over all steps, {errors}.")
    if outside := len(watch.labels.of_no_class):
        say(f"Labels that mean 'none of these', which no coverage counts: {outside:,}.")
    if watch.rows_added:
        say(f"Added {watch.rows_added:,} to the {watch.noun} to label in {sheet}")
    say(f"\nThe sets are in {watch.record}")
    if watch.mlflow_run:
        say("Follow it in MLflow:", style="bold")
        say(
            *(f"  {line}" for line in how_to_open(run_address(watch.mlflow_run.experiment_id, watch.mlflow_run.run_id)))
        )
    if watch.commands:
        say("\n" + explain_commands(watch.commands, watch.noun))
