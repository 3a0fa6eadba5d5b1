"""From names of a model and data to a table of sets, through the cache: what eacp predict and the monitor do."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import pyarrow as pa

from eacp.adaptation import FROZEN
from eacp.conformal.outputs import Outputs
from eacp.conformal.predicting import Shift
from eacp.conformal.sets import PredictionSets, members_of
from eacp.data.progress import Progress
from eacp.data.selection import choose_rows
from eacp.data.sources import DataSource
from eacp.errors import InputError
from eacp.inference.cached import CachedEngine
from eacp.inference.fit import check_fit
from eacp.inference.plan import CachedPass
from eacp.inference.references import NO_MODEL, DataRef, ModelRef
from eacp.models.hardware import Hardware, choose_hardware
from eacp.models.names import parse_model
from eacp.predict.calibrations import CalibrationPasses, CalibrationRef, SavedCalibration, calibrate_pass
from eacp.predict.method import Method, parse_method
from eacp.predict.policy import USUAL_ALPHA, Policy, Window
from eacp.predict.settings import PredictionSettings


@dataclass(frozen=True)
class Calibrated:
    """A model with its calibration. Small references only, so that tasks can hand it on."""

    settings: PredictionSettings
    engine: CachedEngine
    source: CalibrationRef
    alpha: float

    @property
    def model(self) -> ModelRef:
        return self.engine.model

    @property
    def method(self) -> Method:
        return parse_method(self.settings.method)

    def policy(self) -> Policy:
        return Policy(self.method, self.source.stats(self.alpha), self.settings.rule_settings())


class SetsTable(NamedTuple):
    table: pa.Table
    """id, size, probabilities and indices, in the data's order."""
    method: str
    """The one that made the sets, which on too few rows is not the one asked for."""
    shift: Shift | None
    """None on too few rows."""
    splitcp: pa.Array
    """The indices in plain splitcp's sets."""
    passes: list[CachedPass]


def read_data(source: DataSource, settings: PredictionSettings) -> DataRef:
    source.check()
    if source.is_saved():
        method = parse_method(settings.method)
        if method.adapts and (source.for_prediction or method.adapts_on_calibration):
            raise InputError(
                f"{method.name} runs the network on images, but {source.name} holds saved outputs. "
                "Name the images and a --model, or use a rule alone, such as auto."
            )
    elif not settings.model:
        source.refuse_without_model()
    listing = source.read(settings.tables)
    choices = {"skip_unreadable": settings.skip_unreadable, "mask_classes": True}
    return DataRef.of(choose_rows(listing, None, settings.seed, **choices))


def read_calibration_source(settings: PredictionSettings) -> SavedCalibration | DataRef:
    source = DataSource(settings.calibration)
    if not (file := source.calibration_file()):
        return read_data(source, settings)
    saved = SavedCalibration.read(source.name, file)
    saved.stats(settings.alpha)
    saved.check_method(parse_method(settings.method), settings, settings.batch_size)
    return saved


def calibrate_model(settings: PredictionSettings, tests: list[DataRef], progress: Progress) -> Calibrated:
    """All is checked, the test data too, before a network runs."""
    if settings.model:
        parse_model(settings.model)
    method, source = parse_method(settings.method), read_calibration_source(settings)
    clean = source if isinstance(source, DataRef) else None
    if settings.model:
        model = ModelRef.fetch(settings.model, settings.model)
        hardware = choose_hardware(settings.device, settings.precision)
    else:
        model, hardware = ModelRef.of(NO_MODEL, source.classes()), Hardware("cpu", "fp32", 0)
    if isinstance(source, SavedCalibration):
        source.check_model(model, hardware.precision)
    check_fit(model, clean, tests, [method.adapter])

    chosen = (settings.batch_size, settings.seed, settings.adaptation, settings.protocol)
    engine = CachedEngine(model, hardware, *chosen, clean)
    if isinstance(source, SavedCalibration):
        return Calibrated(settings, engine, source, source.stats().alpha)
    alpha, working = settings.alpha or USUAL_ALPHA, replace(engine, progress=progress)
    frozen = working.compute(source, FROZEN)
    calibrate_pass(frozen, [alpha], allow_chance=settings.allow_chance)
    adapted = working.compute(source, method.adapter) if method.compares_adapted else None
    return Calibrated(settings, engine, CalibrationPasses(frozen, adapted), alpha)


def predict_data(calibrated: Calibrated, data: DataRef, progress: Progress, window: Window | None = None) -> SetsTable:
    engine = replace(calibrated.engine, progress=progress)
    found = calibrated.policy().predict(engine, data, window, lot=int(data.key[:8], 16), with_shift=True)
    if found.shift is None or found.frozen is None:
        raise TypeError("the shift was asked for")
    sizes = found.sets.sizes[found.outputs.data_order()]
    return SetsTable(
        pa.table({"id": data.listing().row_names(), "size": sizes, **_lists(found.sets, found.outputs)}),
        found.method,
        found.shift if found.is_judged else None,
        _lists(found.shift.splitcp, found.frozen)["indices"],
        engine.computed,
    )


def _lists(sets: PredictionSets, outputs: Outputs) -> dict[str, pa.Array]:
    members = members_of(sets, outputs)
    return {
        name: pa.LargeListArray.from_arrays(members.offsets, getattr(members, name)).take(outputs.data_order())
        for name in ("probabilities", "indices")
    }
