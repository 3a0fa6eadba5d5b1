"""Checked types for the settings that experiments and predictions share."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from eacp.adaptation.settings import AdapterSettings
from eacp.conformal.arrays import check_alpha
from eacp.data.names import expand, parse_data
from eacp.data.schemas import Name, Schema
from eacp.data.tables.columns import TableSettings
from eacp.errors import InputError
from eacp.plugins import load_plugins
from eacp.predict.method import parse_method

Alpha = Annotated[float, BeforeValidator(check_alpha)]
MethodName = Annotated[str, AfterValidator(lambda typed: parse_method(typed).name)]
OneDataName = Annotated[Name, AfterValidator(lambda typed: parse_data(typed) and expand(typed)[0])]


class PredictionSettings(Schema):
    model: Name | None = Field(None, description="Such as timm:resnet18.a1_in1k; see 'eacp ls models'.")
    calibration: OneDataName = Field(description="Labelled data without shift, or a file from 'eacp calibrate'.")
    method: MethodName = Field("auto", description="See 'eacp ls methods'.")
    alpha: Alpha | None = Field(
        None, description="The share of misses allowed. Empty: the saved calibration's, or 0.1."
    )
    seed: int = Field(0, ge=0, description="Chooses the order in which an adapter sees the images.")
    batch_size: int = Field(64, ge=1, description="Changes an adapter's result.")
    skip_unreadable: bool = Field(False, description="Leave out and list the images that cannot be read.")
    allow_chance: bool = Field(False, description="Go on even if the accuracy at calibration is near chance.")
    device: str = Field("auto", description="auto, cpu, cuda, cuda:1 or mps.")
    precision: Literal["auto", "fp32", "bf16", "fp16"] = Field("auto", description="auto: bf16 where it is native.")
    adaptation: AdapterSettings = AdapterSettings()
    tables: TableSettings = TableSettings()

    @model_validator(mode="before")
    @classmethod
    def _load_plugins(cls, values: object) -> object:
        load_plugins()
        return values

    @model_validator(mode="after")
    def _refuse_labelled_rules(self) -> Self:
        if parse_method(self.method).sees_labels:
            raise InputError(f"'{self.method}' needs test labels. Use it in 'eacp run', or choose another method.")
        return self
