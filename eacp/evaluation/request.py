"""What to work out from one pass."""

from dataclasses import dataclass, field
from typing import Literal

from eacp.conformal.rules.settings import RuleSettings

StudyName = Literal["beta", "scaling", "uncertainty", "temperature"]
OF_FROZEN_MODEL: tuple[StudyName, ...] = ("beta", "scaling", "uncertainty")


@dataclass(frozen=True)
class Request:
    methods: list[str]
    alphas: list[float]
    settings: RuleSettings = field(default_factory=RuleSettings)
    repeats: int = 0
    studies: list[StudyName] = field(default_factory=list)
    examples: int = 0
