"""The one schema behind the experiment file, the flags and the form in the Prefect dashboard."""

from collections import Counter
from itertools import product
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from eacp.adaptation import FROZEN
from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.rules.settings import OnlineScore, ProtocolName, RuleSettings
from eacp.data.names import parse_data
from eacp.data.schemas import Name, Schema
from eacp.data.sources import DataSource
from eacp.data.streams import StreamSource, place_of
from eacp.data.tables.columns import TableSettings
from eacp.data.textfiles import as_seen
from eacp.errors import InputError
from eacp.experiment.results import shorten
from eacp.experiment.studies import OF_FROZEN_MODEL, StudyName
from eacp.inference.references import NO_MODEL
from eacp.models.hardware import Hardware
from eacp.plugins import load_plugins
from eacp.predict.calibrations import SavedCalibration
from eacp.predict.method import parse_method
from eacp.predict.settings import Alpha, MethodName, OneDataName
from flows.sections import (
    DataNames,
    EcpSettings,
    Group,
    RapsSettings,
    RcSettings,
    Several,
    StreamSettings,
)

DEFAULT_BATCH_SIZE = 64


class Experiment(Schema):
    """Every model, on every shift, with every method, at every α."""

    models: Several[Name] = Field(
        [], description="Such as timm:resnet18.a1_in1k; see 'eacp ls models'. Saved outputs need none."
    )
    calibration: OneDataName = Field(
        description="Labelled data without shift, such as a folder's path; or a file from 'eacp calibrate'."
    )
    shifts: DataNames = Field(
        [], description="Test data, with or without labels: a folder's path, FOLDER@fog:3, or imagenet-c/fog/*."
    )
    stream: StreamSettings | None = Field(None, description="Test data that changes as it arrives.")
    methods: Several[MethodName] = Field(
        [], description="A rule, or adapter+rule. We recommend auto. Empty: splitcp, ecp2, eacp2 and oracle."
    )
    alphas: Several[Alpha] = Field([0.1], min_length=1, description="Shares of misses allowed: 0.1 for 90% coverage.")
    min_coverage: float | None = Field(
        None, gt=0, le=1, description="The run fails if a coverage, or without labels its estimate, is below this."
    )
    min_coverage_methods: Several[MethodName] = Field([], description="The methods that must reach it. Empty: all.")
    studies: Several[StudyName] = Field([], description="Further arithmetic on the same logits, for the report.")
    repeats: int = Field(0, ge=0, description="Calibrate this often on random halves, for error bars.")
    examples: int = Field(4, ge=0, description="Images shown in the report, for each of up to three shifts.")
    name: Name = Field("eacp", description="The MLflow experiment to log to.")
    protocol: ProtocolName = Field("default", description="'authors' follows the authors' code, not their text.")
    seed: int = Field(0, ge=0, description="Chooses the order of the test images, and all else that is random.")
    limit: int | None = Field(None, ge=1, description="Use at most this many examples of each data set, at random.")
    order: Literal["shuffled", "given"] = Field("shuffled", description="The order in which test images arrive.")
    batch_size: int | None = Field(
        None, ge=1, description="Changes an adapter's result. Empty: 64, or the paper's for WILDS."
    )
    mask_classes: bool = Field(True, description="On ImageNet-R and -A, predict among their 200 classes only.")
    skip_unreadable: bool = Field(False, description="Leave out and list the images that cannot be read.")
    allow_chance: bool = Field(False, description="Go on even if the accuracy at calibration is near chance.")
    device: str = Field("auto", description="auto, cpu, cuda, cuda:1 or mps.")
    precision: Literal["auto", "fp32", "bf16", "fp16"] = Field("auto", description="auto: bf16 where it is native.")
    workers: int | None = Field(None, ge=0, description="Processes that decode images. Empty: by the machine.")
    online_score: OnlineScore = Field("probability", description="What the online rules track: p, or 1 − p.")
    randomise: bool = Field(True, description="Whether aps and raps draw lots for a set's last class.")
    ecp: EcpSettings = EcpSettings()
    raps: RapsSettings = RapsSettings()
    rc: RcSettings = RcSettings()
    adaptation: AdapterSettings = AdapterSettings()
    tables: TableSettings = TableSettings()
    also: list[Group] = Field([], description="Further models with their own calibration and shifts.")
    locations: dict[str, Name] = Field({}, description="What the names of data and models above stand for.")

    @model_validator(mode="before")
    @classmethod
    def _load_plugins(cls, values: Any) -> Any:
        load_plugins()
        return values

    @field_validator("name")
    @classmethod
    def _as_seen(cls, name: str) -> str:
        return as_seen(name) or name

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
        pairs = Counter(pair for group in self.groups for pair in product(group.model_names, group.shift_names))
        if repeated := [pair for pair, count in pairs.items() if count > 1]:
            raise InputError(f"{' on '.join(repeated[0])} comes twice, counting 'also'. Use two experiments.")
        return self

    @property
    def groups(self) -> list["Experiment"]:
        """Itself and each of ``also``, as experiments with one calibration each."""
        changes = [{}, *(group.model_dump() | {"stream": None} for group in self.also)]
        return [self.model_copy(update=change | {"also": []}) for change in changes]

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

        models = {name for group in self.groups for name in group.model_names}
        shifts = {name for group in self.groups for name in group.shift_names}
        return f"{describe('models', models)} on {describe('streams' if self.stream else 'shifts', shifts)}"

    def saved_calibration(self) -> SavedCalibration | None:
        file = self.calibration_source.calibration_file()
        return SavedCalibration.read(self.calibration, file) if file else None

    def locate(self, name: str) -> str:
        return self.locations.get(name, name)

    def methods_by_adapter(self) -> dict[str, list[str]]:
        """An entry for each pass over a shift. The frozen model may be wanted for the studies alone."""
        groups: dict[str, list[str]] = {FROZEN: []} if set(self.studies) & set(OF_FROZEN_MODEL) else {}
        for method in self.methods:
            groups.setdefault(parse_method(method).adapter, []).append(method)
        return groups

    def rule_settings(self) -> RuleSettings:
        chosen = self.model_dump(include={"online_score", "randomise", "seed"})
        chosen |= self.ecp.model_dump() | self.raps.model_dump() | self.rc.model_dump()
        if self.stream:
            chosen["quantile_over"] = self.ecp.quantile_over or "online"
        return RuleSettings.under(self.protocol, **chosen)

    def _source(self, name: str) -> DataSource:
        return DataSource(name, self.locations.get(parse_data(name).place))
