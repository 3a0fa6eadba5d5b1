"""The settings of a method, which experiments, files of sets and monitors share, and those of a prediction."""

from copy import deepcopy
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.arrays import check_alpha
from eacp.conformal.calibration_file import read_calibration
from eacp.conformal.few_labels.known import check_none_labels
from eacp.conformal.few_labels.triage import Limit
from eacp.conformal.purpose import Purpose
from eacp.conformal.rules import RULES, rule_settings
from eacp.conformal.rules.base import ProtocolName, QuantileOver, RuleSettings
from eacp.conformal.rules.usual import usual_method, usual_settings
from eacp.data.names import expand, parse_data
from eacp.data.schemas import Name, Schema, validate
from eacp.data.sources import DataSource
from eacp.data.tables.columns import TableSettings
from eacp.errors import InputError, check_choice
from eacp.plugins import load_plugins
from eacp.predict.method import parse_method

Alpha = Annotated[float, BeforeValidator(check_alpha)]
MethodName = Annotated[str, AfterValidator(lambda typed: parse_method(typed).name)]
OneDataName = Annotated[Name, AfterValidator(lambda typed: parse_data(typed) and expand(typed)[0])]


class EcpSettings(Schema):
    """Entropy scaling. What is left empty follows the protocol."""

    beta: float | None = Field(None, ge=0, le=1, description="The level of the entropy quantile. Empty: 1 − α.")
    floor: bool | None = Field(None, description="Whether the scale is at least 1, so that sets never shrink.")
    quantile_over: QuantileOver | None = Field(None, description="The entropies of which the quantile is taken.")


class RapsSettings(Schema):
    """Regularised adaptive prediction sets."""

    k_reg: int = Field(5, ge=0, description="The ranks that are not penalised.")
    penalty: float = Field(0.01, ge=0, description="What each further rank costs.")


class RcSettings(Schema):
    """Robust Conformal."""

    radius: float | None = Field(
        None, ge=0, description="The chi-square distance of the shifts to cover. Empty: estimated."
    )


class TriageSettings(Schema):
    """Accept or review."""

    max_error: float | None = Field(
        None, gt=0, lt=1, description="The share of accepted predictions that may be wrong. Empty: decide nothing."
    )
    confidence: float = Field(0.9, gt=0, lt=1, description="With which that limit holds.")

    def limit(self) -> Limit | None:
        return None if self.max_error is None else Limit(self.max_error, self.confidence)


class MethodSettings(Schema):
    """A schema lists its own subject before this among its bases' fields, so that a form starts with that."""

    protocol: ProtocolName = Field("default", description="'authors' follows the authors' code, not their text.")
    seed: int = Field(0, ge=0, description="Chooses the order of the test images, and all else that is random.")
    skip_unreadable: bool = Field(False, description="Leave out and list the images that cannot be read.")
    allow_chance: bool = Field(False, description="Go on even if the calibration labels look wrong.")
    none_labels: Annotated[list[str], BeforeValidator(check_none_labels)] = Field(
        [], description="Labels that mean 'none of these'. Coverage is over the other rows."
    )
    device: str = Field("auto", description="auto, cpu, cuda, cuda:1 or mps.")
    precision: Literal["auto", "fp32", "bf16", "fp16"] = Field("auto", description="auto: bf16 where it is native.")
    randomise: bool = Field(True, description="Whether rules such as aps draw lots for a set's last class.")
    by_class: bool = Field(False, description="Give each class a threshold of its own.")
    by_group: bool = Field(False, description="Give each group of the group column a threshold of its own.")
    non_empty: bool = Field(False, description="Give an empty set its likeliest class.")
    triage: TriageSettings = TriageSettings()
    ecp: EcpSettings = EcpSettings()
    raps: RapsSettings = RapsSettings()
    rc: RcSettings = RcSettings()
    rule_options: dict[str, Annotated[float, Field(ge=0)]] = Field(
        {}, description="What other rules take; see 'eacp ls methods'."
    )
    adaptation: AdapterSettings = AdapterSettings()
    tables: TableSettings = TableSettings()

    @model_validator(mode="before")
    @classmethod
    def _load_plugins(cls, values: Any) -> Any:
        load_plugins()
        return values

    @field_validator("rule_options")
    @classmethod
    def _know_options(cls, options: dict[str, float]) -> dict[str, float]:
        for name in options:
            check_choice("option", name, [option.name for rule in RULES.values() for option in rule.options])
        return options

    def rule_changes(self) -> dict[str, Any]:
        """The rules' settings that are not left at their defaults, by the names that Python's callers use."""
        switches = {"randomise", "by_class", "by_group", "non_empty"}
        changes = self.model_dump(include=switches, exclude_defaults=True) | self.rule_options
        for section in (self.ecp, self.raps, self.rc):
            changes |= section.model_dump(exclude_defaults=True)
        return changes

    def rule_settings(self) -> RuleSettings:
        return rule_settings(self.protocol, seed=self.seed, **self.rule_changes())


class _Subject(Schema):
    model: Name | None = Field(None, description="Such as timm:resnet18.a1_in1k; see 'eacp ls models'.")
    calibration: OneDataName = Field(description="Labelled data without shift, or a file from 'eacp calibrate'.")
    method: MethodName = Field(
        "auto",
        description="Empty: certified if there are labels for it, else what the calibration was made for, else auto.",
        json_schema_extra=lambda field: field.__delitem__("default"),  # or the form would send it
    )
    model_version: Name | None = Field(
        None, description="Your name for the model behind saved outputs. A calibration for another is refused."
    )
    alpha: Alpha | None = Field(
        None, description="The share of misses allowed. Empty: the saved calibration's, or 0.1."
    )
    batch_size: int = Field(64, ge=1, description="Rows in a batch, which changes an adapter's result.")


class PredictionSettings(MethodSettings, _Subject):
    """What it takes to make sets."""

    @model_validator(mode="after")
    def _refuse_labelled_rules(self) -> Self:
        if parse_method(self.method).sees_labels:
            raise InputError(f"'{self.method}' needs test labels. Use it in 'eacp run', or choose another method.")
        return self

    def purpose(self) -> Purpose:
        sections = self.model_dump(mode="json", include={"triage", "batch_size"}, exclude_defaults=True)
        if self.by_group and self.tables.group_column:
            sections["tables"] = {"group_column": self.tables.group_column}
        if parse_method(self.method).adapts:
            sections["adaptation"] = self.adaptation.model_dump(mode="json", exclude_defaults=True)
        protocol = self.model_dump(include={"protocol"}, exclude_defaults=True)
        return Purpose(self.method, self.rule_changes() | protocol, sections)

    def as_calibrated(self, *, has_known: bool = False, from_form: bool = False) -> Self:
        """With the method, and the settings that are not given, as a saved calibration was made for them.

        Args:
            from_form: A form sends every default, which then says nothing.
        """
        file = DataSource(self.calibration).calibration_file()
        stats = read_calibration(file) if file else None
        usual = usual_method(stats, has_known=has_known, can_adapt=bool(self.model))
        method = parse_method(self.method if "method" in self.model_fields_set else usual)
        values: dict[str, Any] = {"method": method.name} | deepcopy(stats.purpose.sections if stats else {})
        if stats and stats.origin.precision == "fp32":  # which every machine has
            values["precision"] = "fp32"
        sections = {name: section for section in ("ecp", "raps", "rc") for name in dict(getattr(self, section))}
        for name, value in usual_settings(stats, method.rule).items():
            is_own = name in type(self).model_fields
            (values if is_own else values.setdefault(sections.get(name, "rule_options"), {}))[name] = value
        for name, value in self.model_dump(exclude_unset=True, exclude_defaults=from_form).items():
            values[name] = values.get(name, {}) | value if isinstance(value, dict) else value
        return validate(type(self), values)
