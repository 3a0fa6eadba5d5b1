"""The checks that need neither a server nor a download, and the choices that follow from them."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from eacp.conformal.rules import can_divide, check_strata
from eacp.conformal.rules.ecp import ecp_rule
from eacp.data.saved.arrays import ARRAY_SUFFIXES
from eacp.data.sources import DataSource
from eacp.errors import InputError, list_some, suggest, suggest_path, warn
from eacp.experiment.named_models import BOTH_WAYS, IN_FOLDERS
from eacp.experiment.schema import DEFAULT_BATCH_SIZE, DEFAULT_METHODS, Experiment
from eacp.inference.cached.references import NO_MODEL
from eacp.models.cards import check_name
from eacp.models.hardware import choose_hardware
from eacp.models.names import parse_model
from eacp.predict.calibration_refs import REMEDY
from eacp.predict.method import parse_method
from eacp.predict.settings import EcpSettings
from flows.runs.data_checks import check_at_hand
from tasks.environment import ray_address

LONGEST_NAME = 200
PICKLES = (".pkl", ".pickle", ".joblib", ".skops")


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
        for name in (name for name in group.models if name not in group.networks):
            _check_name_for_outputs(name, group)
        for source in group.sources:
            source.check()
        _check_models_against_data(group)
    _refuse_shared_outputs(groups)
    rules = experiment.rule_settings()
    resolved: dict[str, Any] = {
        "methods": _choose_methods(experiment),
        "ecp": EcpSettings(beta=rules.beta, floor=rules.floor, quantile_over=rules.quantile_over),
    }
    if unknown := [name for name in experiment.min_coverage_methods if name not in resolved["methods"]]:
        raise InputError(f"min_coverage_methods names {unknown[0]}, which is not among the methods. Add it there.")
    for group in groups:
        resolved |= _check_saved_calibration(group.model_copy(update=resolved))
    specs = [parse_model(experiment.locate(name)) for group in groups for name in group.networks]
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
        raise InputError(f"{saved[0]} holds the outputs of one model, but several are named. {BOTH_WAYS}")
    for name in (name for name in experiment.models if images and name not in experiment.networks):
        if experiment.locate(name) == NO_MODEL:
            raise InputError(f"{images[0].name} holds no saved outputs. To run the network, write 'model: {name}'.")
        if experiment.folder_of(name):
            raise InputError(
                f"The model {name} is a folder of saved outputs, but {images[0].name} holds none. "
                "For a network, see 'eacp ls models'; a transformers model in a folder is hf:FOLDER."
            )
        parse_model(experiment.locate(name))


def _check_name_for_outputs(name: str, group: Experiment) -> None:
    if folder := group.folder_of(name):
        _check_folder(name, folder, group)
        return
    located = group.locate(name)
    path = Path(located)
    if len(name) > LONGEST_NAME:
        raise InputError(f"There is no model {name}, and a name for saved outputs has at most {LONGEST_NAME} letters.")
    if path.suffix.lower() in PICKLES:
        raise InputError(
            f"{located} is a pickled model, and loading one could run code. Save its outputs. {IN_FOLDERS}"
        )
    if path.suffix.lower() in (*ARRAY_SUFFIXES, ".csv", ".tsv", ".parquet", ".jsonl"):
        raise InputError(f"The model {located} is one file, but a model needs calibration data and shifts. {BOTH_WAYS}")
    if "," in name:
        raise InputError(f"'{name}' looks like several models. Name each by itself, as in --model A --model B.")
    if located != NO_MODEL and len(path.parts) > 1:
        network = "" if Path(path.parts[0]).exists() else f" A Hugging Face model is written hf:{located}."
        raise InputError(f"There is no folder {located} for the model {name}. {suggest_path(path)}{network}")
    if located not in (name, NO_MODEL):
        raise InputError(f"There is no folder or model {located}, for which {name} stands. {suggest_path(path)}")


def _check_folder(name: str, folder: Path, group: Experiment) -> None:
    if group.stream:
        raise InputError(f"The model {name} is a folder of saved outputs, but a stream needs a network. Use --shift.")
    for source in _all_data(group):
        if source.parsed.part or not Path(source.location or source.parsed.base).exists():
            files = sorted(each.name for each in folder.glob("*.*"))
            holds = f"It holds {list_some(files)}." if files else "It holds no files."
            hint = "A transformers model is hf:FOLDER." if "config.json" in files else holds
            raise InputError(
                f"The model {name} is a folder of saved outputs, but {folder} has no {source.parsed.base}. "
                f"Name the files as they are called inside it. {suggest(Path(source.parsed.base).name, files, hint)}"
            )


def _all_data(group: Experiment) -> list[DataSource]:
    return [piece for source in (group.calibration_source, *group.test_sources) for piece in source.pieces]


def _refuse_shared_outputs(groups: list[Experiment]) -> None:
    """A model would be compared with itself, or calibrated on another's outputs."""
    owners: dict[Path, str] = {}
    for group in (group for group in groups if len(group.models) == 1 and not group.networks):
        for source in _all_data(group):
            file, name = Path(source.location or source.parsed.base).resolve(), group.models[0]
            if (owner := owners.setdefault(file, name)) != name:
                raise InputError(
                    f"{file} holds the outputs of one model, but {owner} and {name} both have it. {BOTH_WAYS}"
                )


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
    methods = experiment.methods or experiment.default_methods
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
    _check_division(experiment, can_adapt=not saved_shifts)
    return [method for method in methods if method not in adapting]


def _check_division(experiment: Experiment, *, can_adapt: bool) -> None:
    """Only some rules can have a threshold for each class or group."""
    settings, kind = experiment.rule_settings(), "class" if experiment.by_class else "group"
    for method in experiment.methods:
        check_strata(parse_method(method).rule, settings)
    if "beta" in experiment.studies and not can_divide(ecp_rule(1), settings):
        raise InputError(f"The study beta is of ECP, which has no threshold for each {kind}. Run it without by_{kind}.")
    usual = [name for name in DEFAULT_METHODS if can_adapt or not parse_method(name).adapts]
    if not experiment.methods and (unable := [name for name in usual if name not in experiment.default_methods]):
        warn(f"Left out of the default methods, for having no threshold for each {kind}: {', '.join(unable)}.")
