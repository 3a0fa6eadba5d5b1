"""What a rule is, and what it is given. It studies the test outputs once, then selects classes block by block."""

import math
import zlib
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, ClassVar, Literal, NamedTuple, get_args

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.blocks import Selector
from eacp.conformal.outputs import Outputs
from eacp.conformal.stats import CalibrationStats
from eacp.conformal.strata import Groups, Rank, Strata
from eacp.errors import InputError, check_choice

ProtocolName = Literal["default", "authors"]
QuantileOver = Literal["test_set", "batch", "online"]
OnlineScore = Literal["probability", "nonconformity"]


class Option(NamedTuple):
    """A number, 0 or more, that one rule takes. Declaring it on the rule offers it everywhere."""

    name: str
    default: float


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
    confidence: float | None = None
    by_class: bool = False
    by_group: bool = False
    non_empty: bool = False
    seed: int = 0
    options: dict[str, float] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        check_choice("quantile_over", self.quantile_over, get_args(QuantileOver))
        check_choice("online_score", self.online_score, get_args(OnlineScore))
        if self.beta is not None and not 0 <= self.beta <= 1:
            raise InputError(f"beta is {self.beta}, but it is a quantile level. Use a value from 0 to 1.")
        if self.confidence is not None and (isinstance(self.confidence, str) or not 0 < self.confidence < 1):
            raise InputError(f"confidence is {self.confidence!r}. Use a value between 0 and 1, such as 0.95.")
        for name in ("by_class", "by_group", "non_empty"):
            if getattr(self, name) not in (True, False):
                raise InputError(f"{name} is {getattr(self, name)!r}. Use True or False.")
        if self.by_class and self.by_group:
            raise InputError("Thresholds go by class or by group, not both. Choose one.")
        if self.batch_size < 1:
            raise InputError(f"batch_size is {self.batch_size}. Use 1 or more.")
        numbers = {name: getattr(self, name) for name in ("k_reg", "penalty", "radius", "seed")}
        for name, value in (numbers | self.options).items():
            if isinstance(value, str) or not 0 <= (value or 0) < math.inf:
                raise InputError(f"{name} is {value}. Use a number that is 0 or more.")

    def __getitem__(self, option: Option) -> float:
        return self.options.get(option.name, option.default)

    def level(self, alpha: float) -> float:
        """β, the level of the entropy quantile."""
        return 1 - alpha if self.beta is None else self.beta


@dataclass(frozen=True, kw_only=True)
class _Traits:
    """All that other code knows of a rule. None of it goes by a rule's name."""

    calibrated: bool = True
    """Whether its sets depend on the calibration."""
    uses_features: bool = False
    uses_known: bool = False
    """Whether it spends the labels of a few test rows, which it finds in the calibration's certificate."""
    needs_calibration_outputs: bool = False
    """Whether it reads the calibration rows themselves, which a saved calibration lacks."""
    unless_given: str | None = None
    """A setting with which it does without those rows."""
    compares_outputs: bool = False
    """Whether it compares test with calibration outputs, which must then come through the same adapter."""
    pools_rows: bool | None = False
    """Whether a row's set depends on the other test rows. None for a plug-in that does not say."""
    estimate_is_circular: bool = False
    """Whether an estimate of its coverage would say nothing, as when it chooses its sets by the same quantity."""
    by_class: bool = False
    """Whether it can give each class a threshold of its own."""
    by_group: bool = False
    resolves_to: str | None = None
    """For a name whose meaning may change between releases, what it means now."""
    options: tuple[Option, ...] = ()

    def can_be_saved(self, settings: RuleSettings) -> bool:
        is_spared = self.unless_given is not None and getattr(settings, self.unless_given) is not None
        return is_spared or not self.needs_calibration_outputs

    def describe(self, settings: RuleSettings) -> dict[str, Any]:
        """The shared settings and its own options, to be logged."""
        own = ("options",) if self.uses_known else ("options", "confidence")
        shared = {name: value for name, value in asdict(settings).items() if name not in own}
        return shared | {option.name: settings[option] for option in self.options}


@dataclass(frozen=True)
class Rule(_Traits):
    """A rule without test labels: its signature has no place for them."""

    name: str
    summary: str
    fit: Callable[[CalibrationStats, Outputs, RuleSettings], Selector]
    sees_labels: ClassVar[bool] = False


@dataclass(frozen=True)
class LabelledRule(_Traits):
    """A yardstick that sees the test labels."""

    name: str
    summary: str
    fit: Callable[[CalibrationStats, Outputs, RuleSettings, Ints], Selector]
    sees_labels: ClassVar[bool] = True


AnyRule = Rule | LabelledRule


def strata_for(
    labels: Ints | None, groups: Groups | None, outputs: Outputs, settings: RuleSettings, rank: Rank
) -> Strata | None:
    """Of labelled rows with these labels and groups, if the settings ask for any."""
    if settings.by_group:
        return Strata.by_group(groups, outputs.groups, rank)
    if not settings.by_class:
        return None
    if labels is None:
        raise InputError("This calibration was saved by an older eacp, without its rows' classes. Calibrate again.")
    return Strata.by_class(labels, outputs.n_classes, rank)


def draw_lots(calibration: CalibrationStats, outputs: Outputs, seed: int) -> tuple[Floats, Floats]:
    """A uniform number for each calibration row, and for each test row."""
    # Under the seed alone, a caller who predicts one row at a time would get the same lot every time.
    first_row = f"{outputs.summary.predicted[0]} {outputs.summary.entropy[0]:.2e}"
    at_test = np.random.default_rng([seed, zlib.crc32(first_row.encode())]).random(outputs.n_rows)
    return np.random.default_rng(seed).random(calibration.n), at_test
