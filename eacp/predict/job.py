"""A model with its calibration, from labelled data or from a file."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from eacp.adaptation import ADAPTERS, FROZEN, report_counts
from eacp.conformal.calibration import Calibration, predict_sets
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.settings import RuleSettings
from eacp.conformal.sets import Members, members_of
from eacp.conformal.shift import Shift, measure_shift
from eacp.data.progress import Progress
from eacp.data.selection import choose_rows
from eacp.data.sources import DataSource
from eacp.errors import InputError
from eacp.inference.cached import Opened, open_pass
from eacp.inference.caching import cache_pass
from eacp.inference.fit import check_fit
from eacp.inference.plan import CachedPass, Pass
from eacp.inference.references import NO_MODEL, DataRef, ModelRef
from eacp.models.hardware import Hardware, choose_hardware
from eacp.models.names import parse_model
from eacp.predict.calibrations import CalibrationPasses, SavedCalibration, calibrate_pass
from eacp.predict.method import Method, parse_method
from eacp.predict.policy import Window, fewest_rows, usable_rule
from eacp.predict.settings import PredictionSettings

USUAL_ALPHA = 0.1


@dataclass(frozen=True)
class Setup:
    """Small references only, so that tasks can hand it on."""

    settings: PredictionSettings
    model: ModelRef
    hardware: Hardware
    clean: DataRef | None
    """The calibration data, unless a file stands for it."""

    @property
    def method(self) -> Method:
        return parse_method(self.settings.method)

    @property
    def rule_settings(self) -> RuleSettings:
        return RuleSettings(batch_size=self.settings.batch_size, seed=self.settings.seed)

    def run(self, data: DataRef, adapter: str, progress: Progress) -> CachedPass:
        clean = self.clean if adapter != FROZEN and ADAPTERS[adapter].needs_fisher else None
        chosen = (self.settings.batch_size, self.settings.seed, adapter, self.settings.adaptation)
        cached = cache_pass(
            Pass(self.model, data, self.hardware.precision, *chosen, clean=clean), self.hardware, progress
        )
        report_counts(cached.counts, str(cached.plan), adapter)
        return cached


@dataclass(frozen=True)
class Calibrated(Setup):
    source: CalibrationPasses | SavedCalibration
    alpha: float

    def calibration(self, *, adapted: bool = False) -> Calibration:
        """For the frozen model's outputs, or the adapter's."""
        return self.source.calibration(self.method if adapted else parse_method("splitcp"), self.alpha)


def read_data(source: DataSource, settings: PredictionSettings) -> DataRef:
    source.check()
    if source.is_saved():
        if (method := parse_method(settings.method)).adapter != FROZEN and (
            source.for_prediction or method.adapts_on_calibration
        ):
            raise InputError(
                f"{method.name} runs the network on images, but {source.name} holds saved outputs. "
                "Name the images and a --model, or use a rule alone, such as auto."
            )
    elif not settings.model:
        source.refuse_without_model()
    listing = source.read(settings.tables)
    choices = {"skip_unreadable": settings.skip_unreadable, "mask_classes": True}
    return DataRef.of(choose_rows(listing, None, settings.seed, **choices))


def calibrate_model(settings: PredictionSettings, tests: list[DataRef], progress: Progress) -> Calibrated:
    """All is checked, the test data too, before a network runs."""
    method, source = parse_method(settings.method), DataSource(settings.calibration)
    if settings.model:
        parse_model(settings.model)
    if file := source.calibration_file():
        saved = SavedCalibration.read(source.name, file)
        alpha = saved.whole(settings.alpha).alpha
        saved.check_methods([method], settings.adaptation, "default", settings.batch_size)
        model = _fetch(settings) or ModelRef.of(NO_MODEL, saved.classes())
        hardware = _hardware(settings)
        saved.check_model(model, hardware.precision)
        check_fit(model, None, tests, [method.adapter])
        return Calibrated(settings, model, hardware, None, saved, alpha)

    clean, alpha = read_data(source, settings), settings.alpha or USUAL_ALPHA
    setup = Setup(settings, _fetch(settings) or ModelRef.behind(NO_MODEL, clean), _hardware(settings), clean)
    check_fit(setup.model, clean, tests, [method.adapter])
    frozen = setup.run(clean, FROZEN, progress)
    calibrate_pass(frozen, [alpha], allow_chance=settings.allow_chance)
    is_compared = method.adapter != FROZEN and method.rule.compares_outputs
    passes = CalibrationPasses(frozen, setup.run(clean, method.adapter, progress) if is_compared else None)
    return Calibrated(**vars(setup), source=passes, alpha=alpha)


def _fetch(settings: PredictionSettings) -> ModelRef | None:
    return ModelRef.fetch(settings.model, settings.model) if settings.model else None


def _hardware(settings: PredictionSettings) -> Hardware:
    return choose_hardware(settings.device, settings.precision) if settings.model else Hardware("cpu", "fp32", 0)


class Prediction(NamedTuple):
    table: pa.Table
    """id, size, probabilities and indices, in the data's order."""
    method: str
    """The one that made the sets, which on too few rows is not the one asked for."""
    shift: Shift | None
    """None on too few rows."""
    splitcp: pa.Array
    """The indices in plain splitcp's sets."""
    entropy_quantile: float
    passes: list[CachedPass]


def predict_data(calibrated: Calibrated, data: DataRef, progress: Progress, window: Window | None = None) -> Prediction:
    """With a window, its earlier rows top up data that has few."""
    passes = [calibrated.run(data, FROZEN, progress)]
    frozen, method, fewest = open_pass(passes[0]), calibrated.method, fewest_rows(calibrated.alpha)
    frozen, context = (frozen, frozen.outputs) if window is None else _through_window(frozen, window)
    count = frozen.outputs.n_rows
    shift = measure_shift(calibrated.calibration(), context)

    opened, adapts = frozen, method.adapter != FROZEN and count >= fewest
    if adapts:
        passes.append(calibrated.run(data, method.adapter, progress))
        opened = open_pass(passes[-1])
    outputs = context if method.rule.pools_rows and not adapts else opened.outputs
    rule = usable_rule(method.rule, outputs.n_rows, calibrated.alpha)
    settings = calibrated.rule_settings
    if count < fewest:  # or a rule that draws lots would draw the same one for every single image
        settings = replace(settings, seed=settings.seed + int(data.key[:8], 16))
    sets = predict_sets(calibrated.calibration(adapted=adapts), outputs, rule, settings)._last(count)

    members, order = members_of(sets, opened.outputs), np.argsort(opened.rows)
    columns = {name: _lists(members, name).take(order) for name in ("probabilities", "indices")}
    return Prediction(
        pa.table({"id": opened.listing.row_names(), "size": sets.sizes[order], **columns}),
        method.name if rule is method.rule and (adapts or method.adapter == FROZEN) else rule.name,
        shift if context.n_rows >= fewest else None,
        _lists(members_of(shift.splitcp._last(count), frozen.outputs), "indices").take(np.argsort(frozen.rows)),
        shift.splitcp.entropy_quantile,
        passes,
    )


def _through_window(opened: Opened, window: Window) -> tuple[Opened, Outputs]:
    """The rows in the data's order, as a window keeps the latest; and the same after the window's earlier rows."""
    order, features = np.argsort(opened.rows), opened.outputs.features()
    logits = np.concatenate(list(opened.outputs.read_chunks()))[order]
    context = window.extend(logits, logits[:, :0] if features is None else features[order])
    own = context.take(np.arange(context.n_rows - len(order), context.n_rows))
    return Opened(opened.listing, own, None, opened.rows[order]), context


def _lists(members: Members, name: str) -> pa.Array:
    return pa.LargeListArray.from_arrays(members.offsets, getattr(members, name))
