"""Sorted adaptive prediction sets (Huang et al., 2024), which trust only the top probability p₁.

With U uniform for each row, the likeliest class scores U·p₁, and the class of rank r ≥ 2 scores p₁ + (r − 2 + U)·λ.
"""

import numpy as np

from eacp.conformal.arrays import Floats, Mask
from eacp.conformal.blocks import Block, Selector
from eacp.conformal.outputs import Outputs
from eacp.conformal.quantile import conformal_threshold
from eacp.conformal.rules.base import Option, Rule, RuleSettings, draw_lots
from eacp.conformal.rules.ranking import likeliest
from eacp.conformal.stats import CalibrationStats
from eacp.conformal.ties import past_ties

WEIGHT = Option("saps_weight", 0.2)


def calibrate_bound(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> Selector:
    def score(rank: Floats, top: Floats, lot: Floats) -> Floats:
        return np.where(rank == 1, lot * top, top + (rank - 2 + lot) * settings[WEIGHT])

    old_lots, lots = np.ones(calibration.n), np.ones(outputs.n_rows)
    if settings.randomise:
        old_lots, lots = draw_lots(calibration, outputs, settings.seed)
    true = score(calibration.scores.rank, calibration.scores.confidence, old_lots)
    bound = past_ties(-conformal_threshold(-true, calibration.alpha, if_too_few=-np.inf), true)
    ranks, tops = np.arange(1.0, outputs.n_classes + 1), outputs.summary.confidence
    # The others score above the bound, whatever the row.
    ranks = ranks[(ranks - 3) * settings[WEIGHT] <= bound]

    def select(block: Block) -> Mask:
        scores = score(ranks, tops[block.rows, None], lots[block.rows, None])
        return likeliest(block, np.count_nonzero(scores <= bound, axis=1))

    return select


SAPS = Rule("saps", "aps by the top probability and the ranks alone", calibrate_bound, options=(WEIGHT,))
