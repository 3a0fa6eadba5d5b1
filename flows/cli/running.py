"""``eacp run`` and ``eacp demo``."""

import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from eacp.errors import InputError
from flows.cli.reporting import Verbose, output, reporting

if TYPE_CHECKING:
    from flows.experiment import Experiment
    from flows.outcome import Outcome

JsonFile = Annotated[Path | None, Option("--json", metavar="FILE", help="Also write the results here, as JSON.")]


def run(
    file: Annotated[Path | None, Argument(metavar="[EXPERIMENT.yaml]", help="Flags override it.")] = None,
    model: Annotated[list[str] | None, Option(metavar="M", help="See 'eacp ls models'. Repeatable.")] = None,
    calibration: Annotated[str | None, Option(metavar="DATA", help="Labelled images without shift.")] = None,
    shift: Annotated[
        list[str] | None, Option(metavar="DATA", help="Test images; see 'eacp ls datasets'. Repeatable.")
    ] = None,
    method: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="See 'eacp ls methods'. Repeatable. [default: splitcp, ecp2, eacp2, oracle]"),
    ] = None,
    alpha: Annotated[
        list[str] | None, Option(metavar="A", help="The share of misses allowed. Repeatable. [default: 0.1]")
    ] = None,
    seed: Annotated[int | None, Option(metavar="S", help="Chooses the order of the images. [default: 0]")] = None,
    limit: Annotated[int | None, Option(metavar="N", help="Use at most N images of each folder, at random.")] = None,
    device: Annotated[str | None, Option(metavar="D", help="auto, cpu, cuda, cuda:1 or mps. [default: auto]")] = None,
    precision: Annotated[str | None, Option(metavar="P", help="auto, fp32, bf16 or fp16. [default: auto]")] = None,
    batch_size: Annotated[int | None, Option(metavar="N", help="Changes an adapter's result. [default: 64]")] = None,
    protocol: Annotated[
        str | None, Option(metavar="NAME", help="'authors' follows the authors' code, not their text.")
    ] = None,
    name: Annotated[str | None, Option(metavar="TEXT", help="The MLflow experiment. [default: eacp]")] = None,
    dry_run: Annotated[bool, Option("--dry-run", help="Check the names and paths, show the plan, and stop.")] = False,
    json_file: JsonFile = None,
    verbose: Verbose = False,
) -> None:
    """Measure coverage and set size for every model, shift, method and α."""
    with reporting(verbose):
        from flows.experiment_file import load_experiment

        flags = {"models": model, "calibration": calibration, "shifts": shift, "methods": method, "alphas": alpha}
        more = {"seed": seed, "limit": limit, "device": device, "precision": precision, "batch_size": batch_size}
        experiment = load_experiment(file, flags | more | {"protocol": protocol, "name": name})
        _check_writable(json_file)
        if dry_run:
            _show_plan(experiment)
        else:
            _evaluate(experiment, json_file)


def demo(json_file: JsonFile = None, verbose: Verbose = False) -> None:
    """See it work on handwritten digits, with no download and no account."""
    with reporting(verbose):
        _check_writable(json_file)
        from eacp.demo import prepare_demo
        from flows.demo import demo_experiment, describe_findings

        outcome = _evaluate(demo_experiment(prepare_demo()), json_file)
        output.print("\n" + describe_findings(outcome.results), width=min(output.width, 100))
        output.print("\nNext, try your own images, in a subfolder for each class:", style="bold")
        output.print("  eacp run --model timm:resnet18.a1_in1k --calibration FOLDER --shift FOLDER", soft_wrap=True)


def _check_writable(path: Path | None) -> None:
    if path and (
        path.is_dir() or not path.parent.is_dir() or not os.access(path if path.exists() else path.parent, os.W_OK)
    ):
        raise InputError(f"--json: cannot write {path}. Name a file in a folder that exists and can be written to.")


def _show_plan(experiment: "Experiment") -> None:
    from eacp.data.folders import list_images
    from flows.preflight import preflight

    hardware = preflight(experiment)
    for name in experiment.data_names:
        images = list_images(name, experiment.locate(name)).sample(experiment.limit, experiment.seed)
        output.print(f"{name}: {len(images):,} images, {'with' if images.labels else 'without'} labels", soft_wrap=True)
    n_models, n_shifts = len(experiment.models), len(experiment.shifts)
    passes = n_models * (1 + n_shifts * len(experiment.methods_by_adapter()))
    cells = n_models * n_shifts * len(experiment.methods) * len(experiment.alphas)
    output.print(f"{cells:,} results from at most {passes:,} passes, on {hardware.device} in {hardware.precision}.")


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
    for part in terminal_tables(outcome.results):
        output.print(part)
    output.print("\nCompare the runs in MLflow:", style="bold")
    for line in how_to_open(outcome.mlflow_experiment_id):
        output.print("  " + line, soft_wrap=True)
