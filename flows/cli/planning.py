"""What ``--dry-run`` shows."""

from collections.abc import Iterator

from rich.filesize import decimal

from eacp.errors import list_some
from eacp.experiment.forecast import Forecast
from eacp.experiment.schema import Experiment
from eacp.inference.cached.passes import pass_title
from eacp.models.hardware import warn_of_idle_gpus
from flows.cli.command import output
from flows.runs.data_checks import check_at_hand
from flows.runs.preflight import preflight

MOST_LINES = 24


def show_plan(experiments: list[Experiment]) -> None:
    if any(group.networks for group in experiments[0].groups):
        warn_of_idle_gpus(experiments[0].device)
    experiments, forecast = list(map(preflight, experiments)), Forecast()
    for experiment in experiments:
        check_at_hand(experiment)
        forecast.add(experiment)

    size = decimal(sum(archive.size or 0 for archive in forecast.downloads))
    _section("Data that is here", [f"{name}: {state}" for name, state in forecast.data.items()])
    _section("Data that you must get yourself", [line for text in forecast.accounts for line in text.splitlines()])
    _section(
        f"Data to download, {size}",
        [
            f"{each.filename} ({decimal(each.size or 0)}): {list_some(names, 2)}"
            for each, names in forecast.downloads.items()
        ],
    )
    _section("Weights that eacp has not used here yet, and may download", forecast.new_models)
    _section(
        "Passes of a network", list(_each_pass(forecast) if len(forecast.passes) <= MOST_LINES else _by_model(forecast))
    )

    shares, first = list(forecast.passes.values()), experiments[0]
    work = f"{len(shares):,} passes, {_state(shares)}, on {first.device} in {first.precision}"
    output.print(f"{forecast.n_results:,} results from {work if shares else 'saved outputs'}.")


def _section(title: str, lines: list[str]) -> None:
    if lines:
        output.print(f"{title}:", style="bold")
        for line in lines if len(lines) <= MOST_LINES else [*lines[:10], f"and {len(lines) - 10:,} more"]:
            output.print(f"  {line}", soft_wrap=True)


def _each_pass(forecast: Forecast) -> Iterator[str]:
    for name, share in forecast.passes.items():
        state = {0.0: "to run", 1.0: "cached"}.get(share, f"to resume, {share:.0%} cached")
        yield f"{pass_title(name.model, name.adapter, name.data)}: {state}"


def _by_model(forecast: Forecast) -> Iterator[str]:
    for model in dict.fromkeys(name.model for name in forecast.passes):
        yield f"{model}: {_state([share for name, share in forecast.passes.items() if name.model == model])}"


def _state(shares: list[float]) -> str:
    return f"{shares.count(1):,} cached and {len(shares) - shares.count(1):,} to run"
