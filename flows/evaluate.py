"""The flows that run experiments: fetch data, cache logits, calibrate, adapt, evaluate, log."""

from flows.forms.parameters import checked_flow  # isort: skip

from typing import Annotated

from pydantic import Field

from eacp.data.schemas import Name
from eacp.errors import InputError
from eacp.experiment.schema import Experiment
from flows.forms.fields import Form
from flows.presets import find_preset, presets
from flows.runs.demo import demo_experiment
from flows.runs.experiment_file import load_experiments
from flows.runs.grid import run_grid
from flows.runs.outcome import Outcome
from flows.runs.plans import check_all, run_in_turn

Limit = Annotated[
    int | None, Field(ge=1, description="Use at most this many images of each data set, for a trial."), Form()
]
PresetName = Annotated[
    Name,
    Field(
        description="A table or figure of the paper. Most download many gigabytes; no-account needs no ImageNet.",
        json_schema_extra={"enum": [*presets()]},
    ),
]
FileName = Annotated[Name, Field(description="The path of a YAML file on the machine that runs the flows.")]


@checked_flow("{experiment.title}")
def evaluate(experiment: Annotated[Experiment, Form(hidden=("stream",), required=("shifts",))]) -> Outcome:
    """Measure coverage and set size for every model, shift, method and α, and log them to MLflow."""
    return run_grid(experiment)


@checked_flow("{experiment.title}")
def stream(experiment: Annotated[Experiment, Form(hidden=("shifts", "also"), required=("stream",))]) -> Outcome:
    """Measure rolling coverage and set size on data whose corruption follows a schedule."""
    if experiment.stream is None:
        raise InputError("The stream flow needs the experiment's 'stream'. Fill in its data, or use the evaluate flow.")
    return run_grid(experiment)


@checked_flow("demo")
def demo() -> Outcome:
    """See it work on handwritten digits, in about a minute, with no download and no account."""
    from eacp.experiment.demo import prepare_demo  # which loads torch

    return run_grid(demo_experiment(prepare_demo()))


@checked_flow("{name}")
def preset(name: PresetName, limit: Limit = None) -> list[Outcome]:
    """Reproduce a table or figure of the paper."""
    return _in_turn(load_experiments(find_preset(name), {"limit": limit}))


@checked_flow("{file}")
def experiment_file(file: FileName, limit: Limit = None) -> list[Outcome]:
    """Run an experiment file, as it is when the run starts."""
    return _in_turn(load_experiments(file, {"limit": limit}))


def _in_turn(experiments: list[Experiment]) -> list[Outcome]:
    return list(run_in_turn(check_all(experiments), run_grid))
