"""The one schema behind the experiment file, the flags and the form in the Prefect dashboard."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, Field, StringConstraints, field_validator

from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.arrays import check_alpha
from eacp.conformal.rules.settings import ProtocolName, QuantileOver, RuleSettings
from eacp.methods import parse_method
from eacp.schemas import Schema

if TYPE_CHECKING:
    from eacp.models.devices import Hardware

Name = Annotated[str, StringConstraints(min_length=1)]
MethodName = Annotated[str, AfterValidator(lambda typed: parse_method(typed).name)]
Alpha = Annotated[float, BeforeValidator(check_alpha)]


class EcpSettings(Schema):
    """Entropy scaling. What is left empty follows the protocol."""

    beta: float | None = Field(None, ge=0, le=1, description="The level of the entropy quantile. Empty: 1 − α.")
    floor: bool | None = Field(None, description="Whether the scale is at least 1, so that sets never shrink.")
    quantile_over: QuantileOver | None = Field(None, description="The entropies of which the quantile is taken.")


class Experiment(Schema):
    """Every model, on every shift, with every method, at every α."""

    models: list[Name] = Field(min_length=1, description="Such as timm:resnet18.a1_in1k; see 'eacp ls models'.")
    calibration: Name = Field(description="A folder of labelled images without shift. All of it calibrates.")
    shifts: list[Name] = Field(min_length=1, description="Folders of test images, with or without labels.")
    methods: list[MethodName] = Field(
        ["splitcp", "ecp2", "eacp2", "oracle"], min_length=1, description="See 'eacp ls methods'."
    )
    alphas: list[Alpha] = Field([0.1], min_length=1, description="Shares of misses allowed: 0.1 for 90% coverage.")
    name: Name = Field("eacp", description="The MLflow experiment to log to.")
    protocol: ProtocolName = Field("default", description="'authors' follows the authors' code, not their text.")
    seed: int = Field(0, ge=0, description="Chooses the order of the test images, and the sample under a limit.")
    limit: int | None = Field(None, ge=1, description="Use at most this many images of each folder, at random.")
    order: Literal["shuffled", "given"] = Field("shuffled", description="The order in which test images arrive.")
    batch_size: int = Field(64, ge=1, description="Changes an adapter's result, but not a frozen model's.")
    device: str = Field("auto", description="auto, cpu, cuda, cuda:1 or mps.")
    precision: Literal["auto", "fp32", "bf16", "fp16"] = Field("auto", description="auto: bf16 where it is native.")
    workers: int | None = Field(None, ge=0, description="Processes that decode images. Empty: by the machine.")
    ecp: EcpSettings = EcpSettings()
    adaptation: AdapterSettings = AdapterSettings()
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
    def data_names(self) -> list[str]:
        return list(dict.fromkeys([self.calibration, *self.shifts]))

    @property
    def title(self) -> str:
        models, shifts = (
            Path(names[0]).name if len(names) == 1 else f"{len(names)} {kind}"
            for names, kind in ((self.models, "models"), (self.shifts, "shifts"))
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
        return RuleSettings.under(self.protocol, batch_size=self.batch_size, **self.ecp.model_dump())

    def resolve(self, hardware: "Hardware") -> "Experiment":
        """The same experiment, with what the machine and the protocol chose written out."""
        rules = self.rule_settings()
        ecp = EcpSettings(beta=rules.beta, floor=rules.floor, quantile_over=rules.quantile_over)
        return self.model_copy(update=asdict(hardware) | {"ecp": ecp})
