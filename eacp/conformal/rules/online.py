"""Rules that learn their threshold on the test stream, seeing each label after its set. They ignore τ_D."""

from collections.abc import Callable
from functools import partial

import numpy as np

from eacp.conformal.arrays import Ints
from eacp.conformal.blocks import Threshold
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.base import LabelledRule, RuleSettings
from eacp.conformal.rules.online_learners import DISCOUNT, Dtaci, Magdis, Magl, QuantileTracker, Saocp, follow
from eacp.conformal.stats import CalibrationStats


def learn_online(
    make_learner: Callable[[float], QuantileTracker],
    calibration: CalibrationStats,
    outputs: Outputs,
    settings: RuleSettings,
    labels: Ints,
) -> Threshold:
    arrival = outputs.arrival_order()
    probabilities, thresholds = np.full(outputs.n_rows, np.nan), np.empty(outputs.n_rows)
    probabilities[labels != NO_CLASS] = outputs.probability_of(labels)
    probabilities = probabilities[arrival]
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
