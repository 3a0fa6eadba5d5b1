"""What rules may know of the labelled data: a plain record, worked out once for each α."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.evidence import Evidence, Scores
from eacp.conformal.few_labels.certificate import Certificate
from eacp.conformal.origin import Origin
from eacp.conformal.profile import PendingProfile, Profile
from eacp.conformal.purpose import Purpose
from eacp.conformal.quantile import has_enough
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
    profile: Profile
    labels: Ints | None = field(compare=False)
    """Each row's class, in the order of the scores. A file of format 1 has none."""
    origin: Origin = field(compare=False)
    left_out: Floats = field(default_factory=lambda: np.zeros(0), compare=False)
    """The top probabilities of the rows of no class, by which the data is known if it comes again."""
    adapted: "CalibrationStats | None" = field(default=None, compare=False)
    """Of the same data through an adapter, for the rules that compare test with calibration outputs."""
    certificate: Certificate | None = field(default=None, compare=False)
    """From labels of the shifted data, for the rule certified."""
    groups: Groups | None = field(default=None, compare=False)
    """Each row's group, if they were given."""
    purpose: Purpose = field(default_factory=Purpose, compare=False)
    evidence: Evidence | None = field(default=None, compare=False)

    @property
    def scores(self) -> Scores:
        return self.profile.scores

    @property
    def took_softmax_twice(self) -> bool:
        """The softmax of K probabilities lies between 1 / (e + K − 1) and e times that."""
        if self.are_probabilities:
            return False
        least, scores = 1 / (math.e + self.n_classes - 1), self.scores
        return bool(scores.probability.min() > 0.97 * least and scores.confidence.max() < 1.03 * math.e * least)

    def settled(self) -> "CalibrationStats":
        """With all worked out now, so that it does not matter what becomes of the outputs."""
        return replace(self, profile=self.profile.settled(), adapted=self.adapted and self.adapted.settled())

    def with_none_labels(self, labels: Sequence[str]) -> "CalibrationStats":
        """Besides its own."""
        origin = replace(self.origin, none_labels=list(dict.fromkeys([*self.origin.none_labels, *labels])))
        return replace(self, origin=origin, adapted=self.adapted and self.adapted.with_none_labels(labels))

    def of_version(self, version: str | None, subject: str) -> "CalibrationStats":
        """For outputs of this version of the model, which it takes on if it names none."""
        self.origin.refuse_other_version(version, subject)
        return replace(self, origin=replace(self.origin, version=version)) if version else self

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
    outputs, threshold = evidence.outputs, evidence.threshold(alpha)
    if not threshold and has_enough(outputs.n_rows, alpha):
        n_zero = np.count_nonzero(evidence.scores.probability == 0)
        warn(
            f"The model gives the true class a probability of 0 in {n_zero:,} of "
            f"{outputs.n_rows:,} calibration rows, too many for alpha = {alpha:g}. So the threshold is 0, and splitcp, "
            "ecp and auto put every class in every set. Use a smoother model, such as more trees, or a larger alpha."
        )
    return CalibrationStats(
        threshold=threshold,
        alpha=alpha,
        n=outputs.n_rows,
        n_classes=outputs.n_classes,
        are_probabilities=outputs.are_probabilities,
        profile=PendingProfile(evidence, alpha, threshold),
        labels=evidence.labels,
        origin=outputs.origin,
        left_out=evidence.left_out,
        groups=outputs.groups,
        evidence=evidence,
    )
