"""Rules that learn their threshold on the test stream, seeing each label after its set. They ignore τ_D."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from eacp.conformal.arrays import Ints
from eacp.conformal.online.base import Learner, follow
from eacp.conformal.online.dtaci import Dtaci
from eacp.conformal.online.magnitude import DISCOUNT, Magdis, Magl
from eacp.conformal.online.saocp import Saocp
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.base import LabelledRule, Threshold
from eacp.conformal.rules.settings import RuleSettings

if TYPE_CHECKING:
    from eacp.conformal.calibration import Calibration


def learn_online(
    make_learner: Callable[[float], Learner],
    calibration: "Calibration",
    outputs: Outputs,
    settings: RuleSettings,
    labels: Ints,
) -> Threshold:
    arrival = outputs.arrival_order()
    probabilities, thresholds = outputs.probability_of(labels)[arrival], np.empty(outputs.n_rows)
    if settings.online_score == "probability":
        thresholds[arrival] = follow(make_learner(calibration.alpha), probabilities)
    else:
        thresholds[arrival] = 1 - follow(make_learner(1 - calibration.alpha), 1 - probabilities)
    return Threshold(thresholds)


ONLINE_RULES = tuple(
    LabelledRule(name, f"online: {summary}", partial(learn_online, learner), calibrated=False)
    for name, summary, learner in (
        ("saocp", "experts of many lifetimes", Saocp),
        ("dtaci", "adaptive conformal inference at eight step sizes", Dtaci),
        ("magl", "the magnitude learner", Magl),
        ("magl-d", "the same, discounted", partial(Magl, discount=DISCOUNT)),
        ("magdis", "a simpler discounted magnitude learner", Magdis),
    )
)
