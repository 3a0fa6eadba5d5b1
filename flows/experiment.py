"""The one schema behind the experiment file, the flags and the form in the Prefect dashboard."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints, field_validator

from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.arrays import check_alpha
from eacp.conformal.rules.settings import OnlineScore, ProtocolName, QuantileOver, RuleSettings
from eacp.data.names import expand, parse_data
from eacp.data.reading import TableSettings
from eacp.data.sources import DataSource
from eacp.methods import parse_method
from eacp.models.hardware import Hardware
from eacp.schemas import Schema

NO_MODEL = "saved outputs"

Name = Annotated[str, StringConstraints(min_length=1)]
MethodName = Annotated[str, AfterValidator(lambda typed: parse_method(typed).name)]
OneDataName = Annotated[Name, AfterValidator(lambda typed: parse_data(typed) and expand(typed)[0])]
DataNames = Annotated[list[Name], AfterValidator(lambda typed: [name for each in typed for name in expand(each)])]
Alpha = Annotated[float, BeforeValidator(check_alpha)]


class EcpSettings(Schema):
    """Entropy scaling. What is left empty follows the protocol."""

    beta: float | None = Field(None, ge=0, le=1, description="The level of the entropy quantile. Empty: 1 − α.")
    floor: bool | None = Field(None, description="Whether the scale is at least 1, so that sets never shrink.")
    quantile_over: QuantileOver | None = Field(None, description="The entropies of which the quantile is taken.")


class Experiment(Schema):
    """Every model, on every shift, with every method, at every α."""

    models: list[Name] = Field(
        [], description="Such as timm:resnet18.a1_in1k; see 'eacp ls models'. Saved outputs need none."
    )
    calibration: OneDataName = Field(
        description="Labelled data without shift; see 'eacp ls datasets'. All of it calibrates."
    )
    shifts: DataNames = Field(min_length=1, description="Test data, with or without labels, such as imagenet-c/fog/*.")
    methods: list[MethodName] = Field([], description="See 'eacp ls methods'. Empty: splitcp, ecp2, eacp2 and oracle.")
    alphas: list[Alpha] = Field([0.1], min_length=1, description="Shares of misses allowed: 0.1 for 90% coverage.")
    name: Name = Field("eacp", description="The MLflow experiment to log to.")
    protocol: ProtocolName = Field("default", description="'authors' follows the authors' code, not their text.")
    seed: int = Field(0, ge=0, description="Chooses the order of the test images, and the sample under a limit.")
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
    ecp: EcpSettings = EcpSettings()
    adaptation: AdapterSettings = AdapterSettings()
    tables: TableSettings = TableSettings()
    locations: dict[str, Name] = Field({}, description="What the names of data and models above stand for.")

    @field_validator("models", "shifts", "methods", "alphas", mode="before")
    @classmethod
    def _accept_one(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | float | int) else value

    @field_validator("models", "shifts", "methods", "alphas")
    @classmethod
    def _drop_repeats(cls, values: list[Any]) -> list[Any]:
        return list(dict.fromkeys(values))

    @property
    def sources(self) -> list[DataSource]:
        """The calibration data, then the shifts."""
        names = dict.fromkeys([self.calibration, *self.shifts])
        return [DataSource(name, self.locations.get(parse_data(name).place)) for name in names]

    @property
    def model_names(self) -> list[str]:
        return self.models or [NO_MODEL]

    @property
    def hardware(self) -> Hardware:
        return Hardware(self.device, self.precision, self.workers or 0)

    @property
    def title(self) -> str:
        models, shifts = (
            Path(names[0]).name if len(names) == 1 else f"{len(names)} {kind}"
            for names, kind in ((self.model_names, "models"), (self.shifts, "shifts"))
        )
        return f"{models} on {shifts}"

    def locate(self, name: str) -> str:
        return self.locations.get(name, name)

    def methods_by_adapter(self) -> dict[str, list[str]]:
        groups: dict[str, list[str]] = {}
        for method in self.methods:
            groups.setdefault(parse_method(method).adapter, []).append(method)
        return groups

    def rule_settings(self) -> RuleSettings:
        return RuleSettings.under(self.protocol, online_score=self.online_score, **self.ecp.model_dump())
