"""The one schema behind the experiment file, the flags and the form in the Prefect dashboard."""

from collections import Counter
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from eacp.adaptation import FROZEN
from eacp.conformal.rules import can_divide
from eacp.conformal.rules.base import OnlineScore, RuleSettings
from eacp.data.names import expand, parse_data
from eacp.data.schemas import Name, Schema
from eacp.data.sources import DataSource
from eacp.data.streams import MIXED, StreamSource, check_corruption, check_stream_data, parse_schedule, place_of
from eacp.errors import InputError, setting
from eacp.experiment.measures.budgets import MOST_DRAWS, USUAL_BUDGET
from eacp.experiment.measures.studies import OF_FROZEN_MODEL, Request, StudyName
from eacp.experiment.named_models import file_in, folder_of, is_network, spell_out
from eacp.experiment.results import Cell, shorten
from eacp.inference.cached.references import NO_MODEL
from eacp.models.hardware import Hardware
from eacp.predict.calibration_refs import require_group_column
from eacp.predict.method import parse_method
from eacp.predict.settings import Alpha, MethodName, MethodSettings, OneDataName, TriageSettings

DEFAULT_BATCH_SIZE = 64
DEFAULT_METHODS = ["splitcp", "ecp2", "eacp2", "auto", "oracle"]


Item = TypeVar("Item")


def _accept_one(value: Any) -> Any:
    return [value] if isinstance(value, str | float | int) else value


def _drop_repeats(values: list[Item]) -> list[Item]:
    return list(dict.fromkeys(values))


Several = Annotated[list[Item], BeforeValidator(_accept_one), AfterValidator(_drop_repeats)]
DataNames = Annotated[
    Several[Name], AfterValidator(lambda typed: _drop_repeats([name for each in typed for name in expand(each)]))
]


class StreamSettings(Schema):
    """A stream for each schedule and corruption."""

    data: Annotated[Name, AfterValidator(check_stream_data)] = Field(
        description="imagenet-c, or any images, which are then corrupted on the fly."
    )
    schedules: Several[Annotated[Name, AfterValidator(lambda typed: parse_schedule(typed) and typed)]] = Field(
        ["gradual", "sudden"], min_length=1, description="gradual, sudden, or blocks such as '1x20 fog:5x10'."
    )
    corruptions: Several[Annotated[Name, AfterValidator(check_corruption)]] = Field(
        [MIXED], min_length=1, description="One such as fog, or mixed for the 15 standard ones in every batch."
    )
    batches: int | None = Field(None, ge=1, description="Stretches or squeezes the schedule. The paper's have 780.")


class Group(Schema):
    """Further models, with data of their own."""

    models: Several[Name] = Field(min_length=1, description="Such as wilds:fmow; for saved outputs, any name.")
    calibration: OneDataName = Field(description="Their labelled data without shift.")
    shifts: DataNames = Field(min_length=1, description="Their test data.")
    locations: dict[str, Name] = Field({}, description="What these names stand for, for these models alone.")


class _Grid(Schema):
    models: Several[Name] = Field(
        [],
        description="Such as timm:resnet18.a1_in1k; see 'eacp ls models'. "
        "Or NAME=FOLDER, for a folder of saved outputs that holds the calibration data and the shifts.",
    )
    calibration: OneDataName = Field(
        description="Labelled data without shift, such as a folder's path; or a file from 'eacp calibrate'."
    )
    shifts: DataNames = Field(
        [], description="Test data, with or without labels: a folder's path, FOLDER@fog:3, or imagenet-c/fog/*."
    )
    stream: StreamSettings | None = Field(None, description="Test data that changes as it arrives.")
    methods: Several[MethodName] = Field(
        [], description="A rule, or adapter+rule. We recommend auto. Empty: splitcp, ecp2, eacp2, auto and oracle."
    )
    alphas: Several[Alpha] = Field([0.1], min_length=1, description="Shares of misses allowed: 0.1 for 90% coverage.")
    budgets: Several[Annotated[int, Field(ge=1)]] = Field(
        [USUAL_BUDGET], min_length=1, description="How many test labels certified may use. Several make a study."
    )
    confidence: float | None = Field(
        None, gt=0, lt=1, description="With which certified holds for each draw of labels. Empty: on average."
    )
    draws: int | None = Field(
        None, ge=2, le=MOST_DRAWS, description="How often those labels are drawn. Empty: 20 to 100, by the data's size."
    )
    min_coverage: float | None = Field(
        None, gt=0, le=1, description="The run fails if a coverage, or without labels its estimate, is below this."
    )
    min_class_coverage: float | None = Field(
        None, gt=0, le=1, description="The run fails if a class's coverage is below this. It needs labels."
    )
    min_coverage_methods: Several[MethodName] = Field([], description="The methods held to both floors. Empty: all.")
    studies: Several[StudyName] = Field([], description="Further arithmetic on the same logits, for the report.")
    repeats: int = Field(0, ge=0, description="Calibrate this often on random halves, for error bars.")
    examples: int = Field(4, ge=0, description="Images or texts shown in the report, for each of up to three shifts.")
    name: Name = Field("eacp", description="The MLflow experiment to log to.")
    limit: int | None = Field(None, ge=1, description="Use at most this many examples of each data set, at random.")
    order: Literal["shuffled", "given"] = Field("shuffled", description="The order in which test images arrive.")
    batch_size: int | None = Field(
        None,
        ge=1,
        description="Rows in a batch, which changes an adapter's result. Empty: 64, or the paper's for WILDS.",
    )
    mask_classes: bool = Field(True, description="On ImageNet-R and -A, predict among their 200 classes only.")
    workers: int | None = Field(None, ge=0, description="Processes that decode images. Empty: by the machine.")
    online_score: OnlineScore = Field("probability", description="What the online rules track: p, or 1 − p.")


class Experiment(MethodSettings, _Grid):
    """Every model, on every shift, with every method, at every α."""

    also: list[Group] = Field([], description="Further models with their own calibration and shifts.")
    locations: dict[str, Name] = Field({}, description="What the names of data and models above stand for.")

    @model_validator(mode="before")
    @classmethod
    def _name_models(cls, values: Any) -> Any:
        return spell_out(values) if isinstance(values, dict) else values

    @field_validator("repeats")
    @classmethod
    def _need_two(cls, repeats: int) -> int:
        if repeats == 1:
            raise InputError("One repeat has no spread. Use 2 or more, or 0 for no error bars.")
        return repeats

    @model_validator(mode="after")
    def _check_test_data(self) -> Self:
        if bool(self.shifts) == bool(self.stream):
            raise InputError(
                f"An experiment needs either shifts or a stream, but has {'both' if self.shifts else 'neither'}."
            )
        pairs = Counter(pair for group in self.as_listed for pair in product(group.model_names, group.shift_names))
        if repeated := [pair for pair, count in pairs.items() if count > 1]:
            raise InputError(f"{' on '.join(repeated[0])} comes twice, counting 'also'. Use two experiments.")
        return self

    @model_validator(mode="after")
    def _check_budgets(self) -> Self:
        spending = [method for method in self.methods if parse_method(method).rule.uses_known]
        if spending and self.stream:
            raise InputError(
                f"{spending[0]} draws its labels from all of the test data, which on a stream has yet to arrive. "
                "Use it on shifts, or use an online rule such as dtaci."
            )
        if not spending and (self.budgets != [USUAL_BUDGET] or self.confidence or self.draws):
            raise InputError(
                "No method here takes a budget of labels, a confidence or draws. Add the method certified."
            )
        return self

    @model_validator(mode="after")
    def _check_decisions(self) -> Self:
        require_group_column(self)
        # The dashboard's form sends the default.
        if self.triage.max_error is None and self.triage != TriageSettings():
            raise InputError(
                f"{setting('error_confidence')} is the confidence of {setting('max_error')}. "
                "Give that too, or leave it out."
            )
        return self

    @property
    def default_methods(self) -> list[str]:
        """Those that can have the thresholds that are asked for."""
        return [name for name in DEFAULT_METHODS if can_divide(parse_method(name).rule, self.rule_settings())]

    @property
    def held_without_labels(self) -> list[str]:
        """The default methods, which the user did not choose, are held to the floor only where they can be."""
        methods, defaults = self.methods, self.default_methods
        if methods in (defaults, [name for name in defaults if not parse_method(name).adapts]):
            methods = [name for name in methods if not parse_method(name).rule.estimate_is_circular]
        return self.min_coverage_methods or methods

    @property
    def as_listed(self) -> list["Experiment"]:
        """Itself and each of ``also``."""
        further = (
            group.model_dump() | {"stream": None, "locations": self.locations | group.locations} for group in self.also
        )
        return [self.model_copy(update=change | {"also": []}) for change in [{}, *further]]

    @property
    def groups(self) -> list["Experiment"]:
        """As experiments with one calibration each, which a model that is a folder has to itself."""
        groups = []
        for group in self.as_listed:
            folders = {name: group.folder_of(name) for name in group.models}
            groups += [group._alone(*each) for each in folders.items()] if any(folders.values()) else [group]
        return groups

    @property
    def networks(self) -> list[str]:
        """The models that can be run. Any other is only a name for saved outputs."""
        return [name for name in self.models if not self.folder_of(name) and is_network(self.locate(name))]

    @property
    def calibration_source(self) -> DataSource:
        return self._source(self.calibration)

    @property
    def test_sources(self) -> list[DataSource | StreamSource]:
        if (stream := self.stream) is None:
            return [self._source(name) for name in self.shifts]
        shared = (stream.batches, self.batch_size or DEFAULT_BATCH_SIZE, self.limit, self.seed)
        streams = (
            StreamSource(stream.data, schedule, corruption, *shared, self.locations.get(place_of(stream.data)))
            for corruption, schedule in product(stream.corruptions, stream.schedules)
        )
        return list({each.name: each for each in streams}.values())

    @property
    def sources(self) -> list[DataSource | StreamSource]:
        calibration = [] if self.calibration_source.calibration_file() else [self.calibration_source]
        return list(dict.fromkeys([*calibration, *self.test_sources]))

    @property
    def pieces(self) -> list[DataSource]:
        return [piece for source in (self.calibration_source, *self.test_sources) for piece in source.pieces]

    @property
    def shift_names(self) -> list[str]:
        return [source.name for source in self.test_sources] if self.stream else self.shifts

    @property
    def model_names(self) -> list[str]:
        return self.models or [NO_MODEL]

    @property
    def hardware(self) -> Hardware:
        return Hardware(self.device, self.precision, self.workers or 0)

    @property
    def title(self) -> str:
        def describe(kind: str, names: set[str]) -> str:
            return shorten(min(names), 40) if len(names) == 1 else f"{len(names)} {kind}"

        models = {name for group in self.as_listed for name in group.model_names}
        shifts = {name for group in self.as_listed for name in group.shift_names}
        return f"{describe('models', models)} on {describe('streams' if self.stream else 'shifts', shifts)}"

    def locate(self, name: str) -> str:
        return self.locations.get(name, name)

    def folder_of(self, model: str, start: Path = Path()) -> Path | None:
        return folder_of(self.locate(model), parse_data(self.calibration).place, start)

    def methods_by_adapter(self) -> dict[str, list[str]]:
        """An entry for each pass over a shift. The frozen model may be wanted for the studies or triage alone."""
        is_wanted = set(self.studies) & set(OF_FROZEN_MODEL) or self.triage.limit()
        groups: dict[str, list[str]] = {FROZEN: []} if is_wanted else {}
        for method in self.methods:
            groups.setdefault(parse_method(method).adapter, []).append(method)
        return groups

    def calibration_adapters(self) -> list[str]:
        """Those through which the calibration data must go."""
        needed = (adapter for method in self.methods for adapter in parse_method(method).calibration_adapters)
        return list(dict.fromkeys([FROZEN, *needed]))

    def rule_settings(self) -> RuleSettings:
        settings = replace(super().rule_settings(), online_score=self.online_score)
        return replace(settings, quantile_over=self.ecp.quantile_over or "online") if self.stream else settings

    def request(self, methods: list[str], examples: int = 0) -> Request:
        labels = (self.budgets, self.confidence, self.draws)
        further = (self.repeats, self.studies, examples, *labels)
        return Request(methods, self.alphas, self.rule_settings(), *further, limit=self.triage.limit())

    def cells(self) -> list[Cell]:
        """Of one group, in the order in which it lists their parts."""
        request = self.request(self.methods)
        return [cell for pair in product(self.model_names, self.shift_names) for cell in request.cells(*pair)]

    def _alone(self, model: str, folder: Path | None) -> "Experiment":
        """With its data looked for in its folder. A sole model's may also be named in full."""
        found = {}
        for place in (parse_data(name).place for name in (self.calibration, *self.shifts)):
            named = Path(self.locate(place))
            stands_for_another = named.name != Path(place).name
            if folder and (file := file_in(folder, named.name if stands_for_another else place)):
                found[place] = str(file)
            elif folder and (len(self.models) > 1 or not named.is_file()):
                found[place] = str(folder / place)
        located = {model: str(folder)} if folder else {}
        return self.model_copy(update={"models": [model], "locations": self.locations | found | located})

    def _source(self, name: str) -> DataSource:
        source = DataSource(name, self.locations.get(parse_data(name).place))
        return source.in_run(self.tables, has_model=bool(self.networks))
