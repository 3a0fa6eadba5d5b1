"""The parts from which an experiment's schema is built."""

from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from eacp.conformal.rules.settings import QuantileOver
from eacp.data.names import expand
from eacp.data.schemas import Name, Schema
from eacp.data.streams import MIXED, check_corruption, check_stream_data, parse_schedule
from eacp.predict.settings import OneDataName

Item = TypeVar("Item")


def _accept_one(value: Any) -> Any:
    return [value] if isinstance(value, str | float | int) else value


def _drop_repeats(values: list[Item]) -> list[Item]:
    return list(dict.fromkeys(values))


Several = Annotated[list[Item], BeforeValidator(_accept_one), AfterValidator(_drop_repeats)]
DataNames = Annotated[
    Several[Name], AfterValidator(lambda typed: _drop_repeats([name for each in typed for name in expand(each)]))
]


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

    radius: float | None = Field(None, ge=0, description="Chi-square. Empty: estimated from the calibration features.")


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

    models: Several[Name] = Field(min_length=1, description="Such as wilds:fmow.")
    calibration: OneDataName = Field(description="Their labelled data without shift.")
    shifts: DataNames = Field(min_length=1, description="Their test data.")
