"""Checked types for the settings that experiments and predictions share."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator

from eacp.conformal.arrays import check_alpha
from eacp.data.names import expand, parse_data
from eacp.methods import parse_method
from eacp.schemas import Name

Alpha = Annotated[float, BeforeValidator(check_alpha)]
MethodName = Annotated[str, AfterValidator(lambda typed: parse_method(typed).name)]
OneDataName = Annotated[Name, AfterValidator(lambda typed: parse_data(typed) and expand(typed)[0])]
