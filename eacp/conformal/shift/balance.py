"""Class weights that allow for a model that is confidently wrong.

Such a model piles its predictions on a few classes, so the weights bring the classes back towards their shares at
calibration. A real change in the classes' shares piles predictions up as well, but leaves the model about as confident
as it was, so the weights apply only as far as its confidence has changed.
"""

import math

import numpy as np

from eacp.conformal.arrays import Floats
from eacp.conformal.outputs import Outputs
from eacp.conformal.profile import Profile
from eacp.conformal.ties import retie

# The one fitted constant: the weights apply in full once the confidences are this far from calibration's.
FULL_DISTANCE = 1 / 6
BALANCING_STEPS, BALANCING_ENTRIES = 20, 2**22
TINY = 1e-30


def class_weights(
    profile: Profile, outputs: Outputs, full_distance: float = FULL_DISTANCE, *, if_surer: bool = True
) -> Floats | None:
    """None where the model is as confident as it was; without ``if_surer``, also where it is more so."""
    distance = _distance(*retie(profile.scores.confidence, outputs.summary.confidence), either_way=if_surer)
    strength = min(1, distance / full_distance)
    if not strength:
        return None
    key = ("class weights", profile.class_shares.mean.tobytes(), profile.n)
    return outputs.memoised(key, lambda: balancing_weights(profile, outputs.spread(BALANCING_ENTRIES))) ** strength


def _distance(first: Floats, second: Floats, *, either_way: bool) -> float:
    """Kolmogorov and Smirnov's, less what sampling alone would give."""
    both = np.concatenate([first, second])
    shares = [np.searchsorted(np.sort(values), both, side="right") / len(values) for values in (first, second)]
    lower = shares[1] - shares[0]
    return max(0.0, float((np.abs(lower) if either_way else lower).max()) - math.sqrt(1 / len(first) + 1 / len(second)))


def balancing_weights(profile: Profile, sample: Outputs) -> Floats:
    """Sinkhorn's iteration."""
    probabilities = np.concatenate([block.probabilities for block in sample.blocks()])
    kept = probabilities.any(axis=0)  # a masked class has no share to restore
    probabilities = probabilities[:, kept] + TINY
    before, variance = (values[kept] for values in profile.class_shares)
    total = before.sum() + TINY
    before, now = before / total, probabilities.mean(axis=0)

    # With few rows for each class, most of the difference in shares is luck. Restore only the rest.
    pooled = (before + now) / 2
    luck = ((variance / total**2 / profile.n + probabilities.var(axis=0) / sample.n_rows) / pooled).sum()
    seen = ((before - now) ** 2 / pooled).sum()
    target = now + (1 - luck / seen if seen > luck else 0) ** 2 * (before - now) + TINY

    fitted = np.ones(len(target))
    for _ in range(BALANCING_STEPS):
        fitted = target / ((1 / (probabilities @ fitted)) @ probabilities)
        fitted = np.maximum(fitted / fitted.max(), TINY)
    weights = np.full(sample.n_classes, np.median(fitted))
    weights[kept] = fitted
    return weights
