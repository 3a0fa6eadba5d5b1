"""Keep the probability inside the sets at the level that gave 1 − α at calibration."""

from collections.abc import Iterator

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.blocks import Threshold
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.base import Rule, RuleSettings
from eacp.conformal.stats import CalibrationStats

# The leading bits of a float sort as it does. These give 256 bins an octave, from 2 down to 2⁻¹²⁷.
DROPPED_BITS, BINS = 44, 2**15
TOP_BIN = int(np.float64(2).view(np.int64)) >> DROPPED_BITS
ROUNDING = 1e-12


def keep_mass(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> Threshold:
    return Threshold(min(threshold_holding(calibration.mass, outputs), calibration.threshold))


def threshold_holding(level: float, outputs: Outputs, class_weights: Floats | None = None) -> float:
    """The largest threshold whose sets hold that much probability on average; 0 if none does.

    With class weights, the sets are still the model's, but what they hold is counted after reweighting each row.
    """

    def entries() -> Iterator[tuple[Floats, Floats, Ints]]:
        for block in outputs.blocks():
            masses = probabilities = block.probabilities
            if class_weights is not None:
                masses = probabilities * class_weights
                masses /= masses.sum(axis=1, keepdims=True)
            bins = np.minimum(TOP_BIN - (np.abs(probabilities).view(np.int64) >> DROPPED_BITS), BINS)
            yield probabilities.ravel(), masses.ravel(), bins.ravel()

    wanted = (level - ROUNDING) * outputs.n_rows
    held = np.cumsum(sum(np.bincount(bins, masses, BINS + 1) for _, masses, bins in entries()))
    crossing = int(np.searchsorted(held, wanted))
    if crossing >= BINS:
        return 0.0
    inside = [_merge_ties(values[bins == crossing], masses[bins == crossing]) for values, masses, bins in entries()]
    rising, masses = _merge_ties(*map(np.concatenate, zip(*inside, strict=True)))
    falls_short = (held[crossing - 1] if crossing else 0) + np.cumsum(masses[::-1]) < wanted
    return float(rising[max(0, len(rising) - 1 - int(falls_short.sum()))]) if len(rising) else 1.0


def _merge_ties(values: Floats, masses: Floats) -> tuple[Floats, Floats]:
    distinct, places = np.unique(values, return_inverse=True)
    return distinct, np.bincount(places, masses).astype(np.float64)


MASS = Rule(
    "mass",
    "keeps the probability inside the sets as it was at calibration",
    keep_mass,
    compares_outputs=True,
    pools_rows=True,
    estimate_is_circular=True,
)
