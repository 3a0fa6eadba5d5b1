"""The likeliest classes, up to and including the one that takes their total past 1 − α."""

from typing import TYPE_CHECKING

import numpy as np

from eacp.conformal.arrays import Mask
from eacp.conformal.outputs import Block, Outputs, pick
from eacp.conformal.rules.base import TIE_TOLERANCE, Rule, Selector
from eacp.conformal.rules.settings import RuleSettings

if TYPE_CHECKING:
    from eacp.conformal.calibration import Calibration


def trust_the_model(calibration: "Calibration", outputs: Outputs, settings: RuleSettings) -> Selector:
    def select(block: Block) -> Mask:
        falling = np.sort(block.probabilities, axis=1)[:, ::-1]
        sizes = 1 + (falling[:, :-1].cumsum(axis=1) <= 1 - calibration.alpha + TIE_TOLERANCE).sum(axis=1)
        last = pick(falling, sizes - 1)[:, None]
        above, tied = block.probabilities > last, block.probabilities == last
        # Sorting values is far quicker than sorting indices; classes tied for the last places enter by index.
        places = sizes - above.sum(axis=1)
        mask: Mask = above | (tied & (tied.cumsum(axis=1) <= places[:, None]))
        return mask

    return select


NAIVE = Rule("naive", "top classes until their probabilities pass 1 − α; no calibration", trust_the_model)
