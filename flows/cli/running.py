"""``eacp run`` and ``eacp demo``."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING

from eacp.errors import InputError
from flows.cli import options
from flows.cli.reporting import Verbose, output, reporting
from tasks.addresses import command_for

if TYPE_CHECKING:
    from flows.experiment import Experiment
    from flows.outcome import Outcome


def run(
    file: options.File = None,
    model: options.Models = None,
    calibration: options.CalibrationData = None,
    shift: options.Shifts = None,
    method: options.Methods = None,
    alpha: options.Alphas = None,
    seed: options.Seed = None,
    limit: options.Limit = None,
    device: options.Device = None,
    precision: options.Precision = None,
    batch_size: options.BatchSize = None,
    protocol: options.Protocol = None,
    name: options.Name = None,
    file_column: options.FileColumn = None,
    label_column: options.LabelColumn = None,
    outputs: options.OutputsKind = None,
    skip_unreadable: options.SkipUnreadable = False,
    allow_chance: options.AllowChance = False,
    dry_run: options.DryRun = False,
    json_file: options.JsonFile = None,
    verbose: Verbose = False,
) -> None:
    """Measure coverage and set size for every model, shift, method and α."""
    flags = {
        "models": model,
        "calibration": calibration,
        "shifts": shift,
        "methods": method,
        "alphas": alpha,
        "seed": seed,
        "limit": limit,
        "device": device,
        "precision": precision,
        "batch_size": batch_size,
        "protocol": protocol,
        "name": name,
        "tables": {"file_column": file_column, "label_column": label_column, "outputs": outputs},
        "skip_unreadable": skip_unreadable or None,
        "allow_chance": allow_chance or None,
    }
    with reporting(verbose):
        from flows.cli.planning import show_plan
        from flows.experiment_file import load_experiment

        experiment = load_experiment(file, flags)
        _check_writable(json_file)
        if dry_run:
            show_plan(experiment)
        else:
            _evaluate(experiment, json_file)


def demo(json_file: options.JsonFile = None, verbose: Verbose = False) -> None:
    """See it work on handwritten digits, with no download and no account."""
    with reporting(verbose):
        _check_writable(json_file)
        from eacp.demo import prepare_demo
        from flows.demo import demo_experiment, describe_findings

        outcome = _evaluate(demo_experiment(prepare_demo()), json_file)
        output.print("\n" + describe_findings(outcome.results), width=min(output.width, 100))
        output.print("\nNext, try your own images, in a subfolder for each class:", style="bold")
        flags = "--model timm:resnet18.a1_in1k --calibration FOLDER --shift FOLDER"
        output.print(f"  {command_for('eacp')} run {flags}", soft_wrap=True)


def _check_writable(path: Path | None) -> None:
    if path and (
        path.is_dir() or not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK)
    ):
        raise InputError(f"--json: cannot write {path}. Name a file in a folder that exists and can be written to.")


def _evaluate(experiment: "Experiment", json_file: Path | None) -> "Outcome":
    from eacp.models.allocator import keep_freed_memory
    from flows.preflight import preflight

    preflight(experiment)
    keep_freed_memory()

    from flows.evaluate import evaluate
    from flows.outcome import IncompleteRunError
    from tasks.orchestration import prefect_server

    try:
        with prefect_server():
            outcome = evaluate(experiment)
    except IncompleteRunError as error:
        _present(error.outcome, json_file)
        raise
    _present(outcome, json_file)
    return outcome


def _present(outcome: "Outcome", json_file: Path | None) -> None:
    from eacp.report.tables import terminal_tables
    from tasks.tracking.store import how_to_open

    if json_file:
        rows = [result.row() for result in outcome.results if not result.error]
        json_file.write_text(json.dumps(rows, indent=2) + "\n", encoding="utf-8")
    for part in terminal_tables(outcome.results, output.width):
        output.print(part)
    output.print("\nCompare the runs in MLflow:", style="bold")
    for line in how_to_open(outcome.mlflow_experiment_id):
        output.print("  " + line, soft_wrap=True)
