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

from eacp.conformal.arrays import Floats, Mask
from eacp.conformal.blocks import Block, pick
from eacp.conformal.outputs import Outputs
from eacp.conformal.quantile import conformal_threshold
from eacp.conformal.rules.base import TIE_TOLERANCE, Rule
from eacp.conformal.rules.settings import RuleSettings

if TYPE_CHECKING:
    from eacp.conformal.calibration import Calibration


@dataclass(frozen=True)
class TopClasses:
    bound: float
    uniforms: Floats | None = None
    rank_penalties: Floats | float = 0.0

    def __call__(self, block: Block) -> Mask:
        falling = np.sort(block.probabilities, axis=1)[:, ::-1]
        scores = np.zeros(falling.shape)
        np.cumsum(falling[:, :-1], axis=1, out=scores[:, 1:])
        if self.uniforms is not None:
            scores += self.uniforms[block.rows, None] * falling
        sizes = np.count_nonzero(scores <= self.bound + TIE_TOLERANCE - self.rank_penalties, axis=1)
        last = np.where(sizes > 0, pick(falling, sizes - 1), np.inf)[:, None]
        # Sorting values is far quicker than sorting indices; classes tied for the last places enter by index.
        mask: Mask = block.probabilities >= last
        for row in np.flatnonzero(np.count_nonzero(mask, axis=1) > sizes):
            tied = np.flatnonzero(block.probabilities[row] == last[row])
            mask[row, tied[sizes[row] - mask[row].sum() :]] = False
        return mask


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
