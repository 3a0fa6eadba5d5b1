"""Whether data, labels and models go together, as far as that shows with no download and no server."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from eacp.conformal.classes.names import Classes
from eacp.data.imageset import ImageSet
from eacp.data.selection import choose_half, narrow, refuse_non_files
from eacp.data.sources import DataSource
from eacp.data.streams import StreamSource
from eacp.errors import InputError, NeedsAccountError, warn
from eacp.experiment.schema import Experiment
from eacp.inference.cached.references import NO_MODEL, DataRef, ModelRef
from eacp.inference.fit import check_fit, label_indices
from eacp.models.cards import card_at_hand, check_name
from eacp.models.names import ModelSpec, parse_model
from eacp.models.sources import find_source
from eacp.monitor.settings import MonitorSettings
from eacp.predict.cached_prediction import read_calibration_source
from eacp.predict.calibration_refs import REMEDY, SavedCalibration
from eacp.predict.method import parse_method
from flows.runs.outcome import refuse_unknowable_floor


def check_at_hand(experiment: Experiment, *, for_later: bool = False) -> None:
    """For an experiment that has been through ``preflight``.

    Args:
        for_later: Whether it is being scheduled, so that test data which cannot be read yet may still arrive.
    """
    for group in experiment.groups:
        with naming_model(group):
            _check_group(group, for_later)


@contextmanager
def naming_model(group: Experiment) -> Iterator[None]:
    """The files of several models may be called alike."""
    try:
        yield
    except InputError as error:
        if group.models and not group.networks:
            raise InputError(f"{group.models[0]}: {error}") from error
        raise


def _check_group(group: Experiment, for_later: bool) -> None:
    data = {}
    for source in _worth_reading(group):
        try:
            with _without_notes():
                data[source.name] = DataRef.of(source.read(group.tables))
        except InputError as error:
            if not for_later or source.name == group.calibration:
                raise
            warn(f"Each run will fail until this is mended: {error}")
    saved, calibration = group.saved_calibration(), data.get(group.calibration)
    shifts = [data[name] for name in group.shift_names if name in data]
    models = [_model_at_hand(name, parse_model(group.locate(name))) for name in group.networks]
    none_labels = saved.none_labels if saved else group.none_labels
    if not models and (classes := saved.classes() if saved else calibration and calibration.classes(none_labels)):
        models = [ModelRef.of(group.model_names[0], classes)]
    for model in (each and each.with_none_labels(none_labels) for each in models):
        _check(
            model, saved or calibration, shifts, list(group.methods_by_adapter()), group.precision, bool(group.networks)
        )
        refuse_unknowable_floor(group, shifts, model)
    refuse_undividable(group, saved or calibration)
    for shift in shifts:
        shift.listing().require_groups()
    for each in data.values():
        # This refuses an empty half, and faulty rows whatever the model.
        choose_half(listing := each.listing(), group.seed)
        if isinstance(listing, ImageSet) and not (group.skip_unreadable or for_later):
            refuse_non_files(narrow(listing, group.limit, group.seed))


def refuse_undividable(experiment: Experiment, calibration: SavedCalibration | DataRef | None) -> None:
    """A rule that divides labelled rows, and has none of the shift's, needs the calibration's classes or groups."""
    methods = map(parse_method, experiment.methods)
    names = [each.name for each in methods if each.rule.by_group and not (each.rule.uses_known or each.sees_labels)]
    if names and isinstance(calibration, DataRef) and experiment.by_group:
        calibration.listing().require_groups()
    if names and isinstance(calibration, SavedCalibration):
        stats = calibration.stats()
        if (experiment.by_group and stats.groups is None) or (experiment.by_class and stats.labels is None):
            kind = "group" if experiment.by_group else "class"
            raise InputError(
                f"{names[0]} needs each calibration row's {kind}, which {calibration.name} lacks. {REMEDY}"
            )


def check_monitor_at_hand(settings: MonitorSettings) -> None:
    calibration = None if DataSource(settings.calibration).download() else read_calibration_source(settings)
    if settings.model:
        model = _model_at_hand(settings.model, parse_model(settings.model))
    elif isinstance(calibration, DataRef):
        model = ModelRef.of(NO_MODEL, calibration.classes(settings.none_labels))
    else:
        model = ModelRef.of(NO_MODEL, calibration.classes()) if calibration else None
    model = model and model.with_none_labels(settings.none_labels)
    _check(model, calibration, [], [parse_method(settings.method).adapter], settings.precision, bool(settings.model))


def _check(
    model: ModelRef | None,
    calibration: SavedCalibration | DataRef | None,
    shifts: list[DataRef],
    adapters: list[str],
    precision: str,
    is_network: bool,
) -> None:
    clean = calibration if isinstance(calibration, DataRef) else None
    if model and (model.card_key or not is_network):
        if isinstance(calibration, SavedCalibration):
            calibration.check_model(model, "" if precision == "auto" else precision)
        check_fit(model, clean, shifts, adapters)
        return
    for data in filter(None, [clean, *shifts]):
        listing = data.listing()
        labels = label_indices(listing, model) if model else listing.labels
        if data == clean and not labels:
            raise InputError(
                f"{data.name} has no labels of the model's classes, but calibration needs them. Name labelled data."
            )


def _worth_reading(experiment: Experiment) -> list[DataSource | StreamSource]:
    """Published data is large and its labels are sound, so one part of it will do to show a wrong model."""
    here = list(filter(_is_here, experiment.sources))
    published = [each for each in here if (part := each.pieces[0].parsed.part) and part.dataset.counts[part.name]]
    return [source for source in here if source not in published[1:]]


def _is_here(source: DataSource | StreamSource) -> bool:
    try:
        return not any(piece.download() for piece in source.pieces)
    except NeedsAccountError:
        return False


@contextmanager
def _without_notes() -> Iterator[None]:
    """The run reads the data again, and says then how it took it."""
    logger = logging.getLogger("eacp.data")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        yield
    finally:
        logger.setLevel(level)


def _model_at_hand(name: str, spec: ModelSpec) -> ModelRef | None:
    """Without its weights, a model is known by its classes. A Hugging Face model's are part of the download."""
    if card := card_at_hand(spec):
        return ModelRef.of(name, card.classes, card)
    if spec.classes:
        return ModelRef.of(name, Classes(len(spec.classes), spec.classes))
    if spec.source == "hf":
        return None
    classes, _ = find_source(spec.source).describe(check_name(spec), [])
    return ModelRef.of(name, classes) if classes.count else None
