"""Keep the probability inside the sets at the level that gave 1 − α at calibration."""

from functools import partial

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.blocks import TIE_TOLERANCE, Block, Threshold, places_of
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.base import Rule, RuleSettings
from eacp.conformal.stats import CalibrationStats

# The leading bits of a float sort as it does. These give 256 bins an octave, from 2 down to 2⁻¹²⁷.
DROPPED_BITS, BINS = 44, 2**15
TOP_BIN = int(np.float64(2).view(np.int64)) >> DROPPED_BITS
ROUNDING, MARGIN = 1e-12, 1e-9


def keep_mass(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> Threshold:
    return Threshold(min(threshold_holding(calibration.profile.mass, outputs), calibration.threshold))


def threshold_holding(level: float, outputs: Outputs, class_weights: Floats | None = None) -> float:
    """The largest threshold whose sets hold that much probability on average; 0 if none does.

    With class weights, the sets are still the model's, but what they hold is counted after reweighting each row.
    """
    totals = None
    if class_weights is not None:
        totals = np.concatenate([*outputs.map(lambda block: (block.probabilities * class_weights).sum(axis=1))])

    def entries(least: float, block: Block) -> tuple[Floats, Floats, Ints]:
        rows, classes = places_of(block.reaching(least * (1 - MARGIN)))
        masses = probabilities = block.probabilities_at(rows, classes)
        if class_weights is not None and totals is not None:
            masses = probabilities * class_weights[classes] / totals[block.rows][rows]
        return probabilities, masses, _bin_of(probabilities)

    def histogram(least: float, block: Block) -> Floats:
        _, masses, bins = entries(least, block)
        return np.bincount(bins, masses, BINS + 1).astype(np.float64)

    def in_crossing_bin(block: Block) -> tuple[Floats, Floats]:
        values, masses, bins = entries(_floor_of(crossing), block)
        return _merge_ties(values[bins == crossing], masses[bins == crossing])

    wanted = (level - ROUNDING) * outputs.n_rows
    # Without weights, the classes below the first of these hold too little to be needed, and they are most.
    for least in (max(0.0, 1 - level) / outputs.n_classes, 0.0):
        held = np.cumsum(sum(outputs.map(partial(histogram, least))))
        if not least and held[-1] < wanted <= held[-1] * (1 + TIE_TOLERANCE):  # all there is, but for float32
            wanted = held[-1] * (1 - ROUNDING)
        crossing = int(np.searchsorted(held, wanted))
        if not least or (crossing < BINS and _floor_of(crossing) >= least):
            break
    if crossing >= BINS:
        return 0.0
    inside = outputs.map(in_crossing_bin)
    rising, masses = _merge_ties(*map(np.concatenate, zip(*inside, strict=True)))
    falls_short = (held[crossing - 1] if crossing else 0) + np.cumsum(masses[::-1]) < wanted
    return float(rising[max(0, len(rising) - 1 - int(falls_short.sum()))]) if len(rising) else 1.0


def _bin_of(probabilities: Floats) -> Ints:
    bins: Ints = np.minimum(TOP_BIN - (np.abs(probabilities).view(np.int64) >> DROPPED_BITS), BINS)
    return bins


def _floor_of(bin_number: int) -> float:
    return float(np.int64((TOP_BIN - bin_number) << DROPPED_BITS).view(np.float64))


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
