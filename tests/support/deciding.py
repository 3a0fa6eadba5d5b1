"""Probabilities of three classes, of which the last is hard, from two places, of which the south is hard."""

import numpy as np
from scipy.special import softmax

import eacp


def draw(count, seed):
    rng = np.random.default_rng(seed)
    labels, groups = rng.integers(3, size=count), rng.choice(["north", "south"], count)
    margins = np.array([3.4, 3.4, 2])[labels] * np.where(groups == "south", 0.6, 1.1)
    return softmax(margins[:, None] * np.eye(3)[labels] + rng.normal(size=(count, 3)), axis=1), labels, groups


(OLD, LABELS, GROUPS), (NEW, NEW_LABELS, NEW_GROUPS) = draw(600, 0), draw(400, 1)
KNOWN = {row: int(NEW_LABELS[row]) for row in range(150)}


def calibration(**options):
    return eacp.calibrate(OLD, LABELS, probabilities=True, groups=GROUPS, **options)
