"""The checks that need neither a server nor a download, and the choices that follow from them."""

from dataclasses import asdict
from typing import Any

from eacp.adaptation import FROZEN
from eacp.errors import InputError
from eacp.methods import parse_method
from eacp.models.cards import check_name
from eacp.models.names import parse_model
from flows.experiment import EcpSettings, Experiment

DEFAULT_METHODS = ["splitcp", "ecp2", "eacp2", "oracle"]


def preflight(experiment: Experiment) -> Experiment:
    """Check the experiment, the quickest checks first, and write out what it left to the machine and the protocol."""
    for source in experiment.sources:
        source.check()
    saved = [source.name for source in experiment.sources if source.is_saved()]
    _check_models_against(saved, experiment)
    rules = experiment.rule_settings()
    resolved: dict[str, Any] = {
        "methods": _choose_methods(experiment, [name for name in saved if name in experiment.shifts]),
        "ecp": EcpSettings(beta=rules.beta, floor=rules.floor, quantile_over=rules.quantile_over),
    }
    for spec in [parse_model(experiment.locate(name)) for name in experiment.models]:
        check_name(spec)
    if experiment.models:
        from eacp.models.devices import choose_hardware

        resolved |= asdict(choose_hardware(experiment.device, experiment.precision, experiment.workers))
    return experiment.model_copy(update=resolved)


def _check_models_against(saved: list[str], experiment: Experiment) -> None:
    images = [source.name for source in experiment.sources if source.name not in saved]
    if images and not experiment.models:
        raise InputError(f"{images[0]} holds images, so it needs a model. Add --model; see 'eacp ls models'.")
    if saved and len(experiment.models) > 1:
        raise InputError(f"{saved[0]} holds the outputs of one model, but several are named. Run them one at a time.")


def _choose_methods(experiment: Experiment, saved_shifts: list[str]) -> list[str]:
    methods = experiment.methods or DEFAULT_METHODS
    adapting = [method for method in methods if parse_method(method).adapter != FROZEN and saved_shifts]
    if adapting and experiment.methods:
        raise InputError(
            f"{adapting[0]} adapts the network on images, but {saved_shifts[0]} holds saved outputs. "
            "Name the images and a --model, or use a rule alone, such as ecp2."
        )
    return [method for method in methods if method not in adapting]
