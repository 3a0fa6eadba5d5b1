"""What the model's own doubt says of a lot of sets. Each figure takes a reading, so it waits until it is asked for."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.blocks import Block, RowSummary
from eacp.conformal.outputs import Outputs
from eacp.conformal.profile import Profile
from eacp.conformal.shift.balance import class_weights
from eacp.conformal.shift.estimate import mass_inside
from eacp.conformal.shift.familiar import Confidences


class Settled(NamedTuple):
    """Every figure of a ``Doubt``, without the outputs."""

    rows: RowSummary
    entropy_quantile: float
    estimated_coverage: float | None
    confidences: Confidences | None
    saw_all_labels: bool
    accuracy: float

    def detached(self) -> "Settled":
        return self


@dataclass(eq=False)
class Doubt:
    profile: Profile
    left_out: Floats
    """The top probabilities of the calibration's rows of no class."""
    outputs: Outputs
    bits: NDArray[np.uint8]
    spent: Ints
    beta: float
    can_estimate: bool
    sees_labels: bool
    are_frozen: bool

    @property
    def rows(self) -> RowSummary:
        return self.outputs.summary

    @cached_property
    def entropy_quantile(self) -> float:
        entropy = self.rows.entropy
        counted = np.delete(entropy, self.spent) if len(self.spent) < len(entropy) else entropy
        return float(np.quantile(counted, self.beta))

    @cached_property
    def estimated_coverage(self) -> float | None:
        if not self.can_estimate:
            return None
        outputs, temperature = self.outputs, self.profile.temperature
        # A run of one easy class makes a model surer. That costs auto only larger sets, but here it is a false alarm.
        weights = class_weights(self.profile, outputs, if_surer=False)

        def select(block: Block) -> Mask:
            return np.unpackbits(self.bits[block.rows], axis=1, count=outputs.n_classes).view(np.bool_)

        return float(np.clip(mass_inside(outputs, select, temperature, weights) + self.profile.coverage_offset, 0, 1))

    @property
    def confidences(self) -> Confidences | None:
        return Confidences(self.profile.scores.confidence, self.rows.confidence) if self.are_frozen else None

    @property
    def saw_all_labels(self) -> bool:
        """Whether the rule did, or these are the calibration's own rows."""
        n, n_rows = self.profile.n, self.outputs.n_rows
        if self.sees_labels or n_rows not in (n, n + len(self.left_out)):
            return self.sees_labels
        before = np.sort(np.append(self.profile.scores.confidence, self.left_out)[:n_rows])
        is_same = bool(np.allclose(before, np.sort(self.rows.confidence), rtol=0, atol=1e-9))
        # Other data can have the same confidences where they take few values, as a single tree's do.
        return is_same and len(np.unique(before)) > 8

    @property
    def accuracy(self) -> float:
        """At calibration."""
        return self.profile.scores.accuracy

    def settled(self) -> Settled:
        return Settled(*(getattr(self, name) for name in Settled._fields))

    def detached(self) -> "Doubt | Settled":
        """One that is safe to hand to a caller, who may overwrite the outputs."""
        if (copy := self.outputs.own_copy()) is None:
            return self.settled()
        self.outputs = copy
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Settled, tuple(self.settled())
