"""The checks that need neither a server nor a download, and the choices that follow from them."""

from dataclasses import asdict
from typing import Any

from eacp.errors import InputError
from eacp.models.cards import check_name
from eacp.models.hardware import choose_hardware
from eacp.models.names import parse_model
from eacp.predict.calibrations import REMEDY
from eacp.predict.method import parse_method
from eacp.predict.settings import EcpSettings
from flows.at_hand import check_at_hand
from flows.experiment import DEFAULT_BATCH_SIZE, Experiment
from tasks.environment import ray_address

DEFAULT_METHODS = ["splitcp", "ecp2", "eacp2", "oracle"]


def check_all(experiments: list[Experiment], *, for_later: bool = False) -> None:
    """Before the first of them starts."""
    for experiment in experiments:
        refuse_unobtainable(experiment)
        check_at_hand(preflight(experiment, here=not ray_address()), for_later=for_later)


def preflight(experiment: Experiment, *, here: bool = True) -> Experiment:
    """Check the experiment, the quickest checks first, and write out what it left to the protocol.

    Args:
        here: Whether it runs on this machine, which then settles the device and precision too.
    """
    groups = experiment.groups
    for group in groups:
        for source in group.sources:
            source.check()
        _check_models_against_data(group)
    rules = experiment.rule_settings()
    resolved: dict[str, Any] = {
        "methods": _choose_methods(experiment),
        "ecp": EcpSettings(beta=rules.beta, floor=rules.floor, quantile_over=rules.quantile_over),
    }
    if unknown := [name for name in experiment.min_coverage_methods if name not in resolved["methods"]]:
        raise InputError(f"min_coverage_methods names {unknown[0]}, which is not among the methods. Add it there.")
    for group in groups:
        resolved |= _check_saved_calibration(group.model_copy(update=resolved))
    specs = [parse_model(experiment.locate(name)) for group in groups for name in group.models]
    for spec in specs:
        check_name(spec)
    if specs and here:
        resolved |= asdict(choose_hardware(experiment.device, experiment.precision, experiment.workers))
    return experiment.model_copy(update=resolved)


def refuse_unobtainable(experiment: Experiment) -> None:
    """Data that needs an account, or is not where it was said to be."""
    for piece in (piece for group in experiment.groups for source in group.sources for piece in source.pieces):
        piece.download()


def _check_models_against_data(experiment: Experiment) -> None:
    saved = [source.name for source in experiment.sources if source.is_saved()]
    images = [source for source in experiment.sources if source.name not in saved]
    if images and not experiment.models:
        images[0].pieces[0].refuse_without_model()
    if saved and len(experiment.models) > 1:
        raise InputError(f"{saved[0]} holds the outputs of one model, but several are named. Run them one at a time.")


def _check_saved_calibration(experiment: Experiment) -> dict[str, Any]:
    """Its α is the default."""
    if (saved := experiment.saved_calibration()) is None:
        return {}
    if experiment.repeats or experiment.studies:
        raise InputError(f"Repeats and studies need more of the calibration data than {saved.name} holds. {REMEDY}")
    for method in map(parse_method, experiment.methods):
        saved.check_method(method, experiment, experiment.batch_size or DEFAULT_BATCH_SIZE)
    is_given = "alphas" in experiment.model_fields_set
    return {"alphas": [saved.stats(alpha).alpha for alpha in (experiment.alphas if is_given else [None])]}


def _choose_methods(experiment: Experiment) -> list[str]:
    methods = experiment.methods or DEFAULT_METHODS
    saved_shifts = [source.name for group in experiment.groups for source in group.test_sources if source.is_saved()]
    adapts_on_clean = [method for method in map(parse_method, methods) if method.adapts_on_calibration]
    calibrations = (group.calibration_source for group in experiment.groups)
    if adapts_on_clean and any(not source.calibration_file() and source.is_saved() for source in calibrations):
        raise InputError(
            f"{adapts_on_clean[0].name} runs the network on the calibration images, but these are saved outputs. "
            "Name the images, or leave that method out."
        )
    adapting = [method for method in methods if parse_method(method).adapts and saved_shifts]
    if adapting and experiment.methods:
        raise InputError(
            f"{adapting[0]} adapts the network on images, but {saved_shifts[0]} holds saved outputs. "
            "Name the images and a --model, or use a rule alone, such as ecp2."
        )
    return [method for method in methods if method not in adapting]
