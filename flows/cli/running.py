"""``eacp run`` and ``eacp demo``."""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from eacp.errors import InputError, setting, warn
from eacp.store.files import write_atomically
from eacp.store.places import home
from flows.cli import options
from flows.cli.command import Verbose, output, reporting
from flows.sets.overwriting import check_output
from tasks.console import command_for, quietly

if TYPE_CHECKING:
    from eacp.experiment.schema import Experiment
    from flows.runs.outcome import Outcome
    from tasks.orchestration import EmbeddedServer

# A list, so that one for each model is not taken for the last alone.
Calibrations = Annotated[
    list[str] | None, Option(metavar="DATA", help="Labelled data without shift, or a file from 'eacp calibrate'.")
]
Budgets = Annotated[
    list[int] | None, Option(metavar="N", help="The test labels that certified may use. Repeatable. [default: 50]")
]
Confidence = Annotated[
    float | None, Option(metavar="C", help="Make certified hold for each draw of labels, at this confidence.")
]


@options.with_shared_flags
def run(
    context: Context,
    file: options.File = None,
    model: options.Models = None,
    calibration: Calibrations = None,
    shift: options.Shifts = None,
    method: options.Methods = None,
    alpha: options.Alphas = None,
    budget: Budgets = None,
    confidence: Confidence = None,
    min_coverage: options.MinCoverage = None,
    min_class_coverage: options.MinClassCoverage = None,
    stream: options.Stream = None,
    schedule: options.Schedules = None,
    corruption: options.Corruptions = None,
    batches: options.Batches = None,
    study: options.Studies = None,
    repeats: options.Repeats = None,
    limit: options.Limit = None,
    name: options.Name = None,
    dry_run: options.DryRun = False,
    json_file: options.JsonFile = None,
    verbose: Verbose = False,
    **shared: Any,
) -> None:
    """Measure coverage and set size for every model, shift, method and α."""
    flags = {
        "models": model,
        "calibration": calibration[-1] if calibration else None,
        "shifts": shift,
        "methods": method,
        "alphas": alpha,
        "budgets": budget,
        "confidence": confidence,
        "stream": {"data": stream, "schedules": schedule, "corruptions": corruption, "batches": batches},
        "min_coverage": min_coverage,
        "min_class_coverage": min_class_coverage,
        "studies": study,
        "repeats": repeats,
        "limit": limit,
        "name": name,
    }
    from tasks.orchestration import head_start

    with reporting(verbose), nullcontext() if dry_run else head_start() as server:
        from eacp.plugins import add_files
        from flows.runs.experiment_file import load_experiments

        add_files(shared["plugin"] or [])
        _refuse_several_calibrations(calibration or [])
        files: list[Path] = []
        experiments = load_experiments(file, flags | options.method_settings(context.params), files)
        _check_json(json_file, experiments, files)
        if dry_run:
            from flows.cli.planning import show_plan

            show_plan(experiments)
        else:
            _evaluate(experiments, json_file, server)


def demo(json_file: options.JsonFile = None, verbose: Verbose = False) -> None:
    """See it work on handwritten digits, with no download and no account."""
    with reporting(verbose):
        _check_json(json_file, [], [])
        with nullcontext() if verbose else quietly("Training two small networks and testing them: about a minute"):
            from eacp.experiment.demo import prepare_demo
            from flows.runs.demo import demo_experiment, tell_story

            experiment = demo_experiment(prepare_demo())
            _check_json(json_file, [experiment], [])
            (outcome,) = _evaluate([experiment], json_file, shows_tables=False)
        from tasks.tracking.summary import read_report

        write_atomically(page := home() / "demo.html", read_report(outcome.mlflow_run_id))
        for line, style in tell_story(outcome.results):
            output.print(line, style=style, soft_wrap=True)
        output.print(f"The report has every figure:\n{page.absolute()}", soft_wrap=True)


def _refuse_several_calibrations(named: list[str]) -> None:
    from eacp.experiment.named_models import IN_FOLDERS

    if len(set(named)) > 1:
        raise InputError(f"A run takes one {setting('calibration')}, for all its shifts. Several models? {IN_FOLDERS}")


def _check_json(json_file: Path | None, experiments: list["Experiment"], files: list[Path]) -> None:
    groups = [group for experiment in experiments for group in experiment.groups]
    data = ((piece, group.tables) for group in groups for piece in group.pieces)
    check_output("--json", json_file, files=files, data=data, may_be_stream=True)


def _evaluate(
    experiments: list["Experiment"],
    json_file: Path | None,
    server: "EmbeddedServer | None" = None,
    *,
    shows_tables: bool = True,
) -> list["Outcome"]:
    from eacp.experiment.results import rows_as_json
    from eacp.models.hardware import keep_freed_memory
    from flows.runs.plans import check_all, run_in_turn
    from tasks.orchestration import prefect_server

    plans = check_all(experiments)
    keep_freed_memory()

    outcomes = []
    with prefect_server("flows.evaluate", server, tracks=True):
        from flows.evaluate import evaluate, stream

        for outcome in run_in_turn(plans, lambda experiment: (stream if experiment.stream else evaluate)(experiment)):
            outcomes.append(outcome)
            if json_file:
                sound = [result for each in outcomes for result in each.results if not result.error]
                json_file.write_text(rows_as_json(sound), encoding="utf-8")
            if len(experiments) > 1:
                output.rule(outcome.experiment.name)
            if shows_tables:
                _present(outcome)
    return outcomes


def _present(outcome: "Outcome") -> None:
    from eacp.report.terminal import print_answers, terminal_studies, terminal_tables
    from tasks.tracking.ui import how_to_open, results_address

    findings = outcome.findings
    for part in (*terminal_tables(findings.results, output.width), *terminal_studies(findings, output.width)):
        output.print(part)
    print_answers(findings.results, output)
    for note in outcome.notes():
        warn(note)
    output.print("\nRead the report, with its figures:", style="bold")
    output.print(f"  {command_for('eacp')} report {outcome.mlflow_run_id[:8]}", soft_wrap=True)
    output.print("Compare the runs in MLflow:", style="bold")
    for line in how_to_open(results_address(outcome.mlflow_experiment_id)):
        output.print("  " + line, soft_wrap=True)
