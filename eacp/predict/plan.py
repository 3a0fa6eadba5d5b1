"""Settings and opened data, checked once, with every mistake gathered.

A run, a dry run, a form, a prediction and a monitor all check through a ``Plan``, so they cannot disagree. It checks in
two rounds, so that a mistyped name does not wait for data to be read: first the settings, then what the files hold.
Neither round downloads anything.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from eacp.conformal.classes.names import Classes
from eacp.conformal.rules import check_strata
from eacp.data.sources import DataSource
from eacp.data.streams import StreamSource
from eacp.errors import InputError, NeedsAccountError, setting
from eacp.inference.cached.references import NO_MODEL, DataRef, ModelRef
from eacp.inference.fit import check_fit, label_indices, object_to_missing_labels, refuse_texts
from eacp.models.cards import card_at_hand, check_name
from eacp.models.names import parse_model
from eacp.models.sources import WITH_TEXT_MODELS, find_source
from eacp.predict.calibration_refs import SavedCalibration
from eacp.predict.method import Method
from eacp.predict.settings import MethodSettings

Source = DataSource | StreamSource
Settings = TypeVar("Settings", bound=MethodSettings)

MOST_MISTAKES_SHOWN = 10


class Mistake(NamedTuple):
    setting: str
    """Empty if it is no one setting's."""
    text: str


class PlanError(InputError):
    def __init__(self, mistakes: list[Mistake]) -> None:
        super().__init__(mistakes)
        self.mistakes = mistakes

    def __str__(self) -> str:
        texts = list(dict.fromkeys(mistake.text for mistake in self.mistakes))
        rest = len(texts) - MOST_MISTAKES_SHOWN
        return "\n".join(texts[:MOST_MISTAKES_SHOWN] + [f"And {rest:,} more."] * (rest > 0))


@dataclass
class Checks:
    mistakes: list[Mistake] = field(default_factory=list, kw_only=True)
    prefix: str = field(default="", kw_only=True)
    """Says whose mistakes they are, as the files of several models may be called alike."""

    @contextmanager
    def checking(self, name: str = "") -> Iterator[None]:
        """Note a mistake in the setting of this name, and go on after the block."""
        try:
            yield
        except InputError as error:
            self.mistakes.append(Mistake(name, self.prefix + str(error)))

    def require(self) -> None:
        if self.mistakes:
            raise PlanError(self.mistakes)


@dataclass
class Plan(Checks, Generic[Settings]):
    """For the models that share one calibration."""

    settings: Settings
    methods: list[Method]
    networks: dict[str, str]
    """What each model's name stands for. Empty for saved outputs."""
    calibration_source: DataSource
    test_sources: list[Source]
    batch_size: int
    has_known: bool
    """Whether a rule that takes a few labels of the test data will get them."""
    tests_setting: str
    outputs_name: str = NO_MODEL

    calibration: SavedCalibration | DataRef | None = None
    tests: dict[str, DataRef] = field(default_factory=dict)
    models: dict[str, ModelRef] = field(default_factory=dict)
    """All three lack what has yet to be downloaded."""

    @property
    def saved(self) -> SavedCalibration | None:
        return self.calibration if isinstance(self.calibration, SavedCalibration) else None

    @property
    def clean(self) -> DataRef | None:
        return self.calibration if isinstance(self.calibration, DataRef) else None

    @property
    def none_labels(self) -> list[str]:
        return self.saved.none_labels if self.saved else self.settings.none_labels

    def check_settings(self) -> None:
        clean: list[Source] = []
        tests: list[Source] = []
        with self.checking("calibration"):
            if file := (calibration := self.calibration_source).calibration_file():
                self.calibration = SavedCalibration.read(calibration.name, file, self.settings.none_labels)
            else:
                calibration.check()
                clean.append(calibration)
        for source in self.test_sources:
            with self.checking(self.tests_setting):
                source.check()
                tests.append(source)
        for location in self.networks.values():
            with self.checking("models"):
                check_name(parse_model(location))
        with self.checking("models"):
            self.check_models_against(clean + tests)
        for method in self.methods:
            with self.checking("methods"):
                self._check_method(method, clean, tests)

    def check_models_against(self, sources: list[Source]) -> None:
        for source in sources:
            if not (self.networks or source.is_saved()):
                source.pieces[0].refuse_without_model()

    def _check_method(self, method: Method, clean: list[Source], tests: list[Source]) -> None:
        check_strata(method.rule, self.settings.rule_settings())
        refuse_adapting_saved(method, clean * method.adapts_on_calibration + tests)
        if method.adapts and not self.networks and not self.mistakes:
            raise InputError(
                f"{method.name} adapts a network. Add {setting('model')}, or use a rule alone, such as auto."
            )
        if self.saved:
            self.saved.check_method(method, self.settings, self.batch_size)
            self.saved.check_division(method, self.settings, has_known=self.has_known)

    @property
    def needs_clean_groups(self) -> bool:
        """A rule that has no labels of the test data divides those of the calibration data."""
        on_clean = any(not (method.rule.uses_known or method.sees_labels) for method in self.methods)
        return self.settings.by_group and on_clean and not self.saved

    def read(self, source: Source) -> DataRef:
        return DataRef.of(source.read(self.settings.tables))

    def open(self) -> None:
        """All that needs no download."""
        for source in self._worth_reading():
            is_calibration = source == self.calibration_source
            with self.checking("calibration" if is_calibration else self.tests_setting):
                data = self.read(source)
                self.calibration = data if is_calibration else self.calibration
                self.tests |= {source.name: data} if source in self.test_sources else {}
        for name, location in self.networks.items():
            with self.checking("models"):
                if model := _model_without_download(name, location):
                    self.models[name] = model.with_none_labels(self.none_labels)
        if not self.networks and self.calibration:
            with self.checking("calibration"):
                classes = self.clean.classes(self.none_labels) if self.clean else self.calibration.classes()
                self.models[self.outputs_name] = ModelRef.of(self.outputs_name, classes)

    @property
    def sources(self) -> list[Source]:
        return list(dict.fromkeys([self.calibration_source] * (not self.saved) + self.test_sources))

    def _worth_reading(self) -> list[Source]:
        """Published data is large and its labels are sound, so one part of it will do to show a wrong model."""
        here = [source for source in self.sources if is_here(source)]
        published = [each for each in here if (part := each.pieces[0].parsed.part) and part.dataset.counts[part.name]]
        return [source for source in here if source not in published[1:]]

    def check_contents(self) -> None:
        tests = list(self.tests.values())
        for data in tests + [*filter(None, [self.clean])] * self.needs_clean_groups:
            with self.checking("group_column"):
                data.listing().require_groups()
        for name in self.networks or self.models:
            n_before = len(self.mistakes)
            with self.checking():
                self._check_model(name, tests)
            # That names only the first data at fault.
            for data in tests if len(self.mistakes) > n_before and len(tests) > 1 else ():
                with self.checking():
                    self._check_model(name, [data])

    def _check_model(self, name: str, tests: list[DataRef]) -> None:
        model, datas = self.models.get(name), [*filter(None, [self.clean]), *tests]
        if model and (model.card_key or not self.networks):
            if self.saved:
                self.saved.check_model(model, "" if self.settings.precision == "auto" else self.settings.precision)
            check_fit(model, self.clean, tests, [method.adapter for method in self.methods])
            return
        # Its weights have yet to be downloaded.
        if parse_model(self.networks[name]).source not in WITH_TEXT_MODELS:
            refuse_texts(name, datas)
        for data in datas:
            labels = label_indices(data.listing(), model) if model else data.listing().labels
            if data == self.clean and not labels:
                object_to_missing_labels(data.listing(), name, fatal=True)


def refuse_adapting_saved(method: Method, sources: Iterable[Source]) -> None:
    if method.adapts and (saved := next((source for source in sources if source.is_saved()), None)):
        raise InputError(
            f"{method.name} adapts the network on images or texts, but {saved.name} holds saved outputs. "
            f"Name those and a {setting('model')}, or use a rule alone, such as auto."
        )


def is_here(source: Source) -> bool:
    try:
        return not any(piece.download() for piece in source.pieces)
    except NeedsAccountError:
        return False


def _model_without_download(name: str, location: str) -> ModelRef | None:
    """Without its weights, a model is known by its classes. A Hugging Face model's are part of the download."""
    if card := card_at_hand(spec := parse_model(location)):
        return ModelRef.of(name, card.classes, card)
    if spec.classes:
        return ModelRef.of(name, Classes(len(spec.classes), spec.classes))
    if spec.source == "hf":
        return None
    classes, _ = find_source(spec.source).describe(check_name(spec), [])
    return ModelRef.of(name, classes) if classes.count else None
