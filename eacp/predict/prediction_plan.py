"""The plan of one model and one method: for a file of sets, a saved calibration or a monitor."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Self

from eacp.data.selection import choose_rows
from eacp.data.sources import DataSource
from eacp.errors import InputError, setting
from eacp.inference.cached.references import DataRef, ModelRef
from eacp.models.hardware import Hardware, choose_hardware
from eacp.predict.calibration_refs import require_group_column
from eacp.predict.method import parse_method
from eacp.predict.plan import Plan, Source, refuse_adapting_saved
from eacp.predict.settings import PredictionSettings


@dataclass
class PredictionPlan(Plan[PredictionSettings]):
    confidence: float | None = None
    will_predict: bool = False

    @classmethod
    def of(
        cls,
        settings: PredictionSettings,
        data: str | None = None,
        *,
        has_known: bool = False,
        confidence: float | None = None,
        will_predict: bool = True,
    ) -> Self:
        """With its settings checked."""
        sources = [DataSource(settings.calibration), *([DataSource(data, for_prediction=True)] if data else [])]
        calibration, *tests = (each.in_run(settings.tables, has_model=bool(settings.model)) for each in sources)
        plan = cls(
            settings,
            [parse_method(settings.method)],
            {settings.model: settings.model} if settings.model else {},
            calibration,
            [*tests],
            settings.batch_size,
            has_known,
            tests_setting="data",
            confidence=confidence,
            will_predict=will_predict,
        )
        plan.check_settings()
        return plan

    def checking(self, name: str = "") -> AbstractContextManager[None]:  # type: ignore[override]
        return super().checking({"models": "model", "methods": "method"}.get(name, name))

    def check_settings(self) -> None:
        super().check_settings()
        settings = self.settings
        if self.saved:
            with self.checking("calibration"):
                self.saved.stats(settings.alpha).origin.refuse_other_version(settings.model_version, self.saved.name)
        with self.checking("method"):
            self._check_labels_wanted()
        with self.checking("by_group"):
            if self.will_predict or self.needs_clean_groups:
                require_group_column(settings)

    def _check_labels_wanted(self) -> None:
        (method,), confidence, name = self.methods, self.confidence, self.calibration_source.name
        replace(self.settings.rule_settings(), confidence=confidence)  # which checks it
        if not method.rule.uses_known and (self.has_known or confidence is not None):
            if not self.has_known and self.settings.triage.limit():
                raise InputError(
                    f"{setting('confidence')} is that of certified sets. "
                    f"For {setting('max_error')}, give {setting('error_confidence')}."
                )
            raise InputError(
                f"{method.name} takes neither {setting('known')} nor {setting('confidence')}. "
                f"Leave out {setting('method')}, and give {setting('known')}."
            )
        if not method.rule.uses_known or self.has_known:
            return
        method.refuse_later_rows()
        if (certificate := self.saved.stats().certificate if self.saved else None) is None:
            raise InputError(
                f"{method.name} needs the labels of a few new rows, and {name} was not certified with any. Draw them "
                "with 'eacp audit --sample'. Give them to 'eacp predict --known', or keep them in a calibration with "
                "'eacp calibrate --certify DATA --known FILE'."
            )
        if confidence not in (None, certificate.confidence):
            raise InputError(f"{name} was not certified at that confidence. Leave it out, or certify again.")

    def read(self, source: Source) -> DataRef:
        return _pinned(source, self.settings)

    def check_files(self) -> None:
        """The second round, which the first must have passed."""
        self.require()
        self.calibration_source.download()  # which refuses data that needs an account
        self.open()
        self.check_contents()
        self.require()

    def fetch_model(self) -> tuple[ModelRef, Hardware]:
        """Check the files, download the weights if need be, and check what could not be checked without them."""
        self.require()
        name, hardware = self.settings.model, Hardware("cpu", "fp32", 0)
        if name:
            hardware = choose_hardware(self.settings.device, self.settings.precision)
            self.settings = self.settings.model_copy(update={"precision": hardware.precision})
        self.check_files()
        self.calibration = self.calibration or self.read(self.calibration_source)  # which says how to download it
        if name and (model := ModelRef.fetch(name, name).with_none_labels(self.none_labels)) != self.models.get(name):
            self.models[name] = model
            self.check_contents()
            self.require()
        (model,) = self.models.values()
        return model, hardware


def read_data(source: DataSource, settings: PredictionSettings) -> DataRef:
    """New rows, which a sheet of labels must be matched with before there is a plan."""
    source = source.in_run(settings.tables, has_model=bool(settings.model))
    source.check()
    refuse_adapting_saved(parse_method(settings.method), [source])
    if not (settings.model or source.is_saved()):
        source.refuse_without_model()
    return _pinned(source, settings)


def _pinned(source: Source, settings: PredictionSettings) -> DataRef:
    choices = {"skip_unreadable": settings.skip_unreadable, "mask_classes": True}
    return DataRef.of(choose_rows(source.read(settings.tables), None, settings.seed, **choices))
