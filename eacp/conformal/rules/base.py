"""What a rule is: it studies the test outputs once, then selects classes block by block."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.blocks import Block
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.settings import RuleSettings

if TYPE_CHECKING:
    from eacp.conformal.calibration import Calibration

Selector = Callable[[Block], Mask]
"""It may be called for several blocks at once."""

# Equal probabilities can differ in their last bits, as the softmax sums the classes in another order.
TIE_TOLERANCE = 1e-13


@dataclass(frozen=True, kw_only=True)
class _Traits:
    calibrated: bool = True
    """Whether its sets depend on the calibration."""
    uses_features: bool = False
    needs_calibration_outputs: bool = False
    """Whether it reads the calibration rows themselves, which a saved calibration lacks."""
    compares_outputs: bool = False
    """Whether it compares test with calibration outputs, which must then come through the same adapter."""
    pools_rows: bool = False
    """Whether a row's set depends on the other test rows."""
    estimate_is_circular: bool = False
    """Whether it chooses its threshold by the quantity from which coverage is estimated."""
    resolves_to: str | None = None
    """For a name whose meaning may change between releases, what it means now."""


@dataclass(frozen=True)
class Rule(_Traits):
    """A rule without test labels: its signature has no place for them."""

    name: str
    summary: str
    fit: Callable[["Calibration", Outputs, RuleSettings], Selector]


@dataclass(frozen=True)
class LabelledRule(_Traits):
    """A yardstick that sees the test labels."""

    name: str
    summary: str
    fit: Callable[["Calibration", Outputs, RuleSettings, Ints], Selector]


@dataclass(frozen=True)
class Threshold:
    """Selects the classes whose probability reaches a value, which may differ from row to row."""

    value: float | Floats
    details: dict[str, float] = field(default_factory=dict)
    """What the rule found on the way, to be reported."""

    def __call__(self, block: Block) -> Mask:
        value = self.value if isinstance(self.value, float) else self.value[block.rows, None]
        return block.reaching(value * (1 - TIE_TOLERANCE))
