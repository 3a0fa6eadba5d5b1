"""A model with its calibration, from labelled data or from a file."""

from dataclasses import dataclass

from eacp.adaptation import ADAPTERS, FROZEN
from eacp.adaptation.counts import report_counts
from eacp.conformal.calibration import Calibration
from eacp.conformal.rules.settings import RuleSettings
from eacp.data.selection import choose_rows
from eacp.data.sources import DataSource
from eacp.errors import InputError
from eacp.evaluation.calibrating import CalibrationPasses, calibrate_pass
from eacp.evaluation.saved_calibration import SavedCalibration
from eacp.methods import Method, parse_method
from eacp.models.devices import choose_hardware
from eacp.models.hardware import Hardware
from eacp.models.names import parse_model
from eacp.passes.caching import cache_pass
from eacp.passes.checks import check_fit
from eacp.passes.plan import CachedPass, Pass
from eacp.production.settings import PredictionSettings
from eacp.progress import Progress
from eacp.references import NO_MODEL, DataRef, ModelRef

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
        report_counts(cached.counts, str(cached.plan))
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
