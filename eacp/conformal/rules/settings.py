"""The rules' settings, and those that each protocol chooses."""

import math
from dataclasses import dataclass
from typing import Any, Literal, get_args

from eacp.errors import InputError, check_choice

ProtocolName = Literal["default", "authors"]
QuantileOver = Literal["test_set", "batch", "online"]
OnlineScore = Literal["probability", "nonconformity"]


@dataclass(frozen=True)
class RuleSettings:
    beta: float | None = None
    floor: bool = True
    quantile_over: QuantileOver = "test_set"
    batch_size: int = 64
    online_score: OnlineScore = "probability"
    randomise: bool = True
    k_reg: int = 5
    penalty: float = 0.01
    radius: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("quantile_over", self.quantile_over, get_args(QuantileOver))
        check_choice("online_score", self.online_score, get_args(OnlineScore))
        if self.beta is not None and not 0 <= self.beta <= 1:
            raise InputError(f"beta is {self.beta}, but it is a quantile level. Use a value from 0 to 1.")
        if self.batch_size < 1:
            raise InputError(f"batch_size is {self.batch_size}. Use 1 or more.")
        for name in ("k_reg", "penalty", "radius", "seed"):
            if not 0 <= (getattr(self, name) or 0) < math.inf:
                raise InputError(f"{name} is {getattr(self, name)}. Use a number that is 0 or more.")

    @classmethod
    def under(cls, protocol: ProtocolName, **overrides: Any) -> "RuleSettings":
        """The protocol's choices, but for the overrides that are not None."""
        check_choice("protocol", protocol, get_args(ProtocolName))
        choices: dict[str, Any] = {"floor": False, "quantile_over": "batch"} if protocol == "authors" else {}
        return cls(**choices | {name: value for name, value in overrides.items() if value is not None})

    def level(self, alpha: float) -> float:
        """β, the level of the entropy quantile."""
        return 1 - alpha if self.beta is None else self.beta
