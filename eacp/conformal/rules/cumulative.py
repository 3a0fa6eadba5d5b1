"""Rules that take the likeliest classes until their total probability reaches a bound.

With M(y) the probability of the classes above y, and U uniform for each row, y enters if its score is within the bound:

    naive  M(y)                                          the bound is 1 − α
    aps    M(y) + U·p(y)                                 calibrated (Romano et al., 2020)
    raps   M(y) + U·p(y) + λ·max(0, rank(y) − k_reg)     calibrated (Angelopoulos et al., 2021)
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.blocks import Block, pick
from eacp.conformal.outputs import Outputs
from eacp.conformal.quantile import conformal_threshold
from eacp.conformal.rules.base import Rule, RuleSettings, draw_lots
from eacp.conformal.rules.ranking import largest, likeliest
from eacp.conformal.stats import CalibrationStats
from eacp.conformal.ties import past_ties

# Most sets end within so many classes, and then the others need no sorting.
HEAD = 64


@dataclass(frozen=True)
class TopClasses:
    bound: float
    uniforms: Floats | None = None
    rank_penalties: Floats | None = None

    def __call__(self, block: Block) -> Mask:
        n_rows, n_classes = block.values.shape
        uniforms = np.zeros(n_rows) if self.uniforms is None else self.uniforms[block.rows]
        many = n_classes > 4 * HEAD
        sizes, last = self._cut(block, HEAD if many else n_classes, uniforms)
        if many and len(longer := np.flatnonzero(sizes == HEAD)):
            sizes[longer], last[longer] = self._cut(block.take(longer), n_classes, uniforms[longer])
        return likeliest(block, sizes, last)

    def _cut(self, block: Block, most: int, uniforms: Floats) -> tuple[Ints, NDArray[Any]]:
        """How many classes each row takes, and the value of the last."""
        values = largest(block, most)
        falling = block.to_probabilities(values, np.arange(len(values))[:, None])
        scores = np.zeros(falling.shape)
        np.cumsum(falling[:, :-1], axis=1, out=scores[:, 1:])
        scores += uniforms[:, None] * falling
        penalties = 0 if self.rank_penalties is None else self.rank_penalties[: falling.shape[1]]
        sizes = np.count_nonzero(scores <= self.bound - penalties, axis=1)
        return sizes, pick(values, sizes - 1)


def trust_the_model(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> TopClasses:
    return TopClasses(past_ties(1 - calibration.alpha, calibration.scores.mass_above))


def calibrate_bound(calibration: CalibrationStats, outputs: Outputs, settings: RuleSettings) -> TopClasses:
    def penalties(ranks: Floats) -> Floats:
        return settings.penalty * np.maximum(0, ranks - settings.k_reg)

    scores = calibration.scores
    share, lots = draw_lots(calibration, outputs, settings.seed) if settings.randomise else (1, None)
    true = scores.mass_above + share * scores.probability + penalties(scores.rank)
    return TopClasses(
        past_ties(-conformal_threshold(-true, calibration.alpha, if_too_few=-np.inf), true),
        lots,
        penalties(np.arange(1.0, outputs.n_classes + 1)),
    )


NAIVE = Rule("naive", "top classes until their probabilities pass 1 − α", trust_the_model, calibrated=False)
APS = Rule(
    "aps",
    "top classes up to a calibrated total probability",
    lambda calibration, outputs, settings: calibrate_bound(calibration, outputs, replace(settings, penalty=0)),
)
RAPS = Rule("raps", "aps with a penalty on low ranks, for smaller sets", calibrate_bound)
