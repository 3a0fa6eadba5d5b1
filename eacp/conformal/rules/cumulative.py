"""Rules that take the likeliest classes until their total probability reaches a bound.

With M(y) the probability of the classes above y, and U uniform for each row, y enters if its score is within the bound:

    naive  M(y)                                          the bound is 1 − α
    aps    M(y) + U·p(y)                                 calibrated (Romano et al., 2020)
    raps   M(y) + U·p(y) + λ·max(0, rank(y) − k_reg)     calibrated (Angelopoulos et al., 2021)
"""

import zlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.blocks import Block, pick
from eacp.conformal.outputs import Outputs
from eacp.conformal.quantile import conformal_threshold
from eacp.conformal.rules.base import TIE_TOLERANCE, Rule
from eacp.conformal.rules.settings import RuleSettings

if TYPE_CHECKING:
    from eacp.conformal.calibration import Calibration

# Most sets end within so many classes, and then the others need no sorting.
HEAD = 64


@dataclass(frozen=True)
class TopClasses:
    bound: float
    uniforms: Floats | None = None
    rank_penalties: Floats | None = None

    def __call__(self, block: Block) -> Mask:
        probabilities = block.probabilities
        uniforms = np.zeros(len(probabilities)) if self.uniforms is None else self.uniforms[block.rows]
        many = probabilities.shape[1] > 4 * HEAD
        sizes, last = self._cut(np.partition(probabilities, -HEAD)[:, -HEAD:] if many else probabilities, uniforms)
        if many and (longer := sizes == HEAD).any():
            sizes[longer], last[longer] = self._cut(probabilities[longer], uniforms[longer])
        # Sorting values is far quicker than sorting indices; classes tied for the last places enter by index.
        mask: Mask = probabilities >= last[:, None]
        for row in np.flatnonzero(np.count_nonzero(mask, axis=1) > sizes):
            tied = np.flatnonzero(probabilities[row] == last[row])
            mask[row, tied[sizes[row] - mask[row].sum() :]] = False
        return mask

    def _cut(self, likeliest: Floats, uniforms: Floats) -> tuple[Ints, Floats]:
        """How many of these classes each row takes, and the probability of the last."""
        falling = np.sort(likeliest, axis=1)[:, ::-1]
        scores = np.zeros(falling.shape)
        np.cumsum(falling[:, :-1], axis=1, out=scores[:, 1:])
        scores += uniforms[:, None] * falling
        penalties = 0 if self.rank_penalties is None else self.rank_penalties[: falling.shape[1]]
        sizes = np.count_nonzero(scores <= self.bound + TIE_TOLERANCE - penalties, axis=1)
        return sizes, np.where(sizes > 0, pick(falling, sizes - 1), np.inf)


def trust_the_model(calibration: "Calibration", outputs: Outputs, settings: RuleSettings) -> TopClasses:
    return TopClasses(1 - calibration.alpha)


def calibrate_bound(calibration: "Calibration", outputs: Outputs, settings: RuleSettings) -> TopClasses:
    def penalties(ranks: Floats) -> Floats:
        return settings.penalty * np.maximum(0, ranks - settings.k_reg)

    scores = calibration._scores
    share = np.random.default_rng(settings.seed).random(calibration.n) if settings.randomise else 1
    true = scores.mass_above + share * scores.probability + penalties(scores.rank)
    return TopClasses(
        -conformal_threshold(-true, calibration.alpha, if_too_few=-np.inf),
        _test_uniforms(outputs, settings.seed) if settings.randomise else None,
        penalties(np.arange(1.0, outputs.n_classes + 1)),
    )


def _test_uniforms(outputs: Outputs, seed: int) -> Floats:
    # Under the seed alone, a caller who predicts one row at a time would get the same U every time.
    first_row = f"{outputs.summary.predicted[0]} {outputs.summary.entropy[0]:.2e}"
    return np.random.default_rng([seed, zlib.crc32(first_row.encode())]).random(outputs.n_rows)


NAIVE = Rule("naive", "top classes until their probabilities pass 1 − α", trust_the_model, calibrated=False)
APS = Rule(
    "aps",
    "top classes up to a calibrated total probability",
    lambda calibration, outputs, settings: calibrate_bound(calibration, outputs, replace(settings, penalty=0)),
)
RAPS = Rule("raps", "aps with a penalty on low ranks, for smaller sets", calibrate_bound)
