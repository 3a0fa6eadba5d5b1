"""All that a calibration knows beyond its threshold. Plain split conformal prediction needs none of it."""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from eacp.conformal.blocks import TIE_TOLERANCE, Block, Threshold, places_of
from eacp.conformal.evidence import ClassShares, Evidence, Scores
from eacp.conformal.shift.estimate import mass_inside
from eacp.conformal.shift.familiar import Familiar


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    high_entropy: float
    """The (1 − α/2)-quantile of the entropies, from which a stream's quantile starts."""
    temperature: float
    coverage_offset: float
    """By how much splitcp's coverage exceeded its estimate, on these rows."""
    mass: float
    """The mean probability inside splitcp's sets."""
    scores: Scores
    class_shares: ClassShares
    familiar: Familiar | None
    """None in a file of format 1, or with very few rows."""

    @property
    def n(self) -> int:
        return len(self.scores.probability)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Profile) and self._numbers() == other._numbers()

    def __hash__(self) -> int:
        return hash(self._numbers())

    def settled(self) -> "Profile":
        """One that no longer needs the outputs."""
        return Profile(**{item.name: getattr(self, item.name) for item in fields(Profile)})

    def _numbers(self) -> tuple[float, ...]:
        return self.high_entropy, self.temperature, self.coverage_offset, self.mass


class PendingProfile(Profile):
    """Works out each part when it is first asked for."""

    def __init__(self, evidence: Evidence, alpha: float, threshold: float) -> None:
        self._evidence, self._alpha, self._splitcp = evidence, alpha, Threshold(threshold)

    @cached_property
    def high_entropy(self) -> float:
        return float(np.quantile(self._evidence.outputs.summary.entropy, 1 - self._alpha / 2))

    @cached_property
    def temperature(self) -> float:
        return self._evidence.temperature

    @cached_property
    def coverage_offset(self) -> float:
        coverage = (self.scores.probability >= self._splitcp.value * (1 - TIE_TOLERANCE)).mean()
        return float(coverage - mass_inside(self._evidence.outputs, self._splitcp, self.temperature))

    @cached_property
    def mass(self) -> float:
        outputs = self._evidence.outputs

        def inside(block: Block) -> float:
            return float(block.probabilities_at(*places_of(self._splitcp(block))).sum())

        # Added one by one. From Python 3.12, sum() rounds otherwise, which could move a threshold.
        return float(np.cumsum([*outputs.map(inside)])[-1] / outputs.n_rows)

    @cached_property
    def scores(self) -> Scores:
        return self._evidence.scores

    @cached_property
    def class_shares(self) -> ClassShares:
        return self._evidence.class_shares

    @cached_property
    def familiar(self) -> Familiar | None:
        return self._evidence.familiar
