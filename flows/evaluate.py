"""The flows that run experiments: fetch data, cache logits, calibrate, adapt, evaluate, log."""

# ruff: noqa: E402
from tasks.environment import configure

configure()  # before Prefect and MLflow are imported, which is when they read their settings

from prefect import flow

from eacp.errors import InputError
from flows.experiment import Experiment
from flows.grid import run_grid
from flows.outcome import Outcome


@flow(flow_run_name="{experiment.title}", persist_result=False)
def evaluate(experiment: Experiment) -> Outcome:
    """Measure coverage and set size for every model, shift, method and α, and log them to MLflow."""
    return run_grid(experiment)


@flow(flow_run_name="{experiment.title}", persist_result=False)
def stream(experiment: Experiment) -> Outcome:
    """The same on data whose corruption follows a schedule, with rolling coverage and size as step metrics."""
    if experiment.stream is None:
        raise InputError("The stream flow needs the experiment's 'stream'. Fill in its data, or use the evaluate flow.")
    return run_grid(experiment)
