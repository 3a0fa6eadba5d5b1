"""The checks that need neither a server nor a download."""

from typing import TYPE_CHECKING

from eacp.data.folders import find_folder
from eacp.models.cards import check_name
from eacp.models.names import parse_model
from flows.experiment import Experiment

if TYPE_CHECKING:
    from eacp.models.devices import Hardware


def preflight(experiment: Experiment) -> "Hardware":
    """Check the paths, model names and device, the quickest first."""
    for name in experiment.data_names:
        find_folder(experiment.locate(name))
    for spec in [parse_model(experiment.locate(name)) for name in experiment.models]:
        check_name(spec)

    from eacp.models.devices import choose_hardware

    return choose_hardware(experiment.device, experiment.precision, experiment.workers)
