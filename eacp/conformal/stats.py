"""What rules may know of the labelled data: a plain record, worked out once for each α."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.blocks import TIE_TOLERANCE, Block, Threshold
from eacp.conformal.certificate import Certificate
from eacp.conformal.estimate import mass_inside
from eacp.conformal.evidence import ClassShares, Evidence, Scores
from eacp.conformal.familiar import Familiar
from eacp.conformal.origin import Origin
from eacp.conformal.quantile import conformal_threshold, has_enough
from eacp.conformal.strata import Groups
from eacp.errors import InputError, warn


@dataclass(frozen=True)
class CalibrationStats:
    """All but ``evidence`` is saved. calibration_file.py spells out the format, so names here are free to change."""

    threshold: float
    """τ_D."""
    alpha: float
    n: int
    n_classes: int
    are_probabilities: bool
    """How later outputs are read, unless the caller says."""
    high_entropy: float
    """The (1 − α/2)-quantile of the entropies, from which a stream's quantile starts."""
    temperature: float
    coverage_offset: float
    """By how much splitcp's coverage exceeded its estimate, on these rows."""
    mass: float
    """The mean probability inside splitcp's sets."""
    scores: Scores = field(compare=False)
    class_shares: ClassShares = field(compare=False)
    labels: Ints | None = field(compare=False)
    """Each row's class, in the order of ``scores``. A file of format 1 has none."""
    familiar: Familiar | None = field(compare=False)
    """None in a file of format 1, or with very few rows."""
    origin: Origin = field(compare=False)
    left_out: Floats = field(default_factory=lambda: np.zeros(0), compare=False)
    """The top probabilities of the rows of no class, by which the data is known if it comes again."""
    adapted: "CalibrationStats | None" = field(default=None, compare=False)
    """Of the same data through an adapter, for the rules that compare test with calibration outputs."""
    certificate: Certificate | None = field(default=None, compare=False)
    """From labels of the shifted data, for the rule certified."""
    groups: Groups | None = field(default=None, compare=False)
    """Each row's group, if they were given."""
    evidence: Evidence | None = field(default=None, compare=False)

    @property
    def took_softmax_twice(self) -> bool:
        """The softmax of K probabilities lies between 1 / (e + K − 1) and e times that."""
        least, scores = 1 / (math.e + self.n_classes - 1), self.scores
        is_within = scores.probability.min() > 0.97 * least and scores.confidence.max() < 1.03 * math.e * least
        return bool(is_within) and not self.are_probabilities

    def with_none_labels(self, labels: Sequence[str]) -> "CalibrationStats":
        """Besides its own."""
        origin = replace(self.origin, none_labels=list(dict.fromkeys([*self.origin.none_labels, *labels])))
        return replace(self, origin=origin, adapted=self.adapted and self.adapted.with_none_labels(labels))

    def require_evidence(self, rule: str) -> Evidence:
        if self.evidence is None:
            raise InputError(f"{rule} needs the calibration outputs, which a saved calibration lacks. Calibrate anew.")
        return self.evidence

    def require_alpha(self, alpha: float | None, subject: str, setting: str) -> None:
        if alpha is not None and not math.isclose(alpha, self.alpha):
            raise InputError(
                f"{subject} was made for alpha = {self.alpha:g}, not {alpha:g}. Leave out {setting}, "
                "or calibrate again."
            )


def calibrate_on(evidence: Evidence, alpha: float, adapted: Evidence | None = None) -> CalibrationStats:
    stats = evidence.outputs.memoised(("calibration", evidence, alpha), lambda: summarise(evidence, alpha))
    return replace(stats, adapted=calibrate_on(adapted, alpha)) if adapted else stats


def summarise(evidence: Evidence, alpha: float) -> CalibrationStats:
    """For outputs that are used once. A memo would hold them in a circle of references, and their memory with them."""
    outputs, scores = evidence.outputs, evidence.scores
    splitcp = Threshold(conformal_threshold(scores.probability, alpha))
    temperature = evidence.temperature
    if not splitcp.value and has_enough(outputs.n_rows, alpha):
        warn(
            f"The model gives the true class a probability of 0 in {np.count_nonzero(scores.probability == 0):,} of "
            f"{outputs.n_rows:,} calibration rows, too many for alpha = {alpha:g}. So the threshold is 0, and splitcp, "
            "ecp and auto put every class in every set. Use a smoother model, such as more trees, or a larger alpha."
        )

    def masses(block: Block) -> tuple[float, float]:
        mask = splitcp(block)
        inside = block.probabilities_at(*np.divmod(np.flatnonzero(mask), outputs.n_classes))
        return inside.sum(), mass_inside(block, mask, temperature)

    mass, scaled_mass = np.sum([*outputs.map(masses)], axis=0) / outputs.n_rows
    return CalibrationStats(
        threshold=float(splitcp.value),
        alpha=alpha,
        n=outputs.n_rows,
        n_classes=outputs.n_classes,
        are_probabilities=outputs.are_probabilities,
        high_entropy=float(np.quantile(outputs.summary.entropy, 1 - alpha / 2)),
        temperature=temperature,
        coverage_offset=float((scores.probability >= splitcp.value * (1 - TIE_TOLERANCE)).mean() - scaled_mass),
        mass=float(mass),
        scores=scores,
        class_shares=evidence.class_shares,
        labels=evidence.labels,
        familiar=evidence.familiar,
        origin=outputs.origin,
        left_out=evidence.left_out,
        groups=outputs.groups,
        evidence=evidence,
    )
