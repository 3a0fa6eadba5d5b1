"""Rules that learn their threshold on the test stream, seeing each label after its set. They ignore τ_D."""

import bisect
import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.blocks import Threshold
from eacp.conformal.classes import NO_CLASS
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.base import LabelledRule, RuleSettings
from eacp.conformal.stats import CalibrationStats


class Learner(Protocol):
    """Follows a quantile of a stream of scores."""

    @property
    def threshold(self) -> float:
        """Its estimate of the quantile, from earlier scores alone. Every learner starts cold, at 0."""

    def update(self, score: float) -> None: ...


def follow(learner: Learner, scores: Floats) -> Floats:
    """The threshold that was reported before each score. NaN, for a row of no class, teaches nothing."""
    thresholds = np.empty(len(scores))
    for step, score in enumerate(scores.tolist()):
        thresholds[step] = learner.threshold
        if not math.isnan(score):
            learner.update(score)
    return thresholds


def pinball(level: float, score: float, threshold: Any) -> Any:
    return np.maximum(level * (score - threshold), (1 - level) * (threshold - score))


def pinball_slope(level: float, score: float, threshold: Any) -> Any:
    return (1 - level) * (score < threshold) - level * (score > threshold)


EXPERT = np.dtype([(name, float) for name in ("lifetime", "prior", "threshold", "squares", "gains", "winnings", "age")])
# A newborn's first gain is often 0 on paper and ±1e-17 in floats, and its sign would steer all that follows.
DEAD_BAND = 1e-12


class Saocp:
    """Scale-free gradient descenders of many lifetimes, mixed by coin betting. For scores from 0 to 1.

    Bhatnagar et al., "Improved Online Conformal Prediction via Strongly Adaptive Online Learning", ICML 2023.
    """

    def __init__(self, level: float, lifetime: int = 32) -> None:
        self.level, self.lifetime = level, lifetime
        self.experts = np.zeros(0, EXPERT)
        self.steps = 0
        self.threshold = 0.0

    def update(self, score: float) -> None:
        self.steps = step = self.steps + 1
        newborn = (self.lifetime * (step & -step), 1 / (step**2 * step.bit_length()), self.threshold, 0, 0, 0, 0)
        living = self.experts[self.experts["age"] <= self.experts["lifetime"]]
        self.experts = experts = np.concatenate([living, np.array([newborn], EXPERT)])

        bets = self._bets()
        regret = pinball(self.level, score, self._mix(bets)) - pinball(self.level, score, experts["threshold"])
        gains = regret / max(self.level, 1 - self.level)
        gains = np.where(np.abs(gains) < DEAD_BAND, 0, gains).clip(np.where(bets > 0, -1, 0), 1)
        experts["gains"] += gains
        experts["winnings"] += gains * bets
        experts["age"] += 1

        slopes = pinball_slope(self.level, score, experts["threshold"])
        experts["squares"] += slopes**2
        moves = np.divide(slopes, np.sqrt(3 * experts["squares"]), out=np.zeros(len(slopes)), where=slopes != 0)
        experts["threshold"] = np.maximum(0, experts["threshold"] - moves)
        self.threshold = self._mix(self._bets())

    def _bets(self) -> Floats:
        bets: Floats = self.experts["gains"] / np.maximum(self.experts["age"], 1) * (1 + self.experts["winnings"])
        return bets

    def _mix(self, bets: Floats) -> float:
        weights = self.experts["prior"] * np.maximum(bets, 0)
        weights = weights if weights.any() else self.experts["prior"]
        return float(weights @ self.experts["threshold"] / weights.sum())


STEP_SIZES = 0.001 * 2.0 ** np.arange(8)
INTERVAL = 100
MIXING = 1 / (2 * INTERVAL)
# Keeps a rank that is whole on paper from being rounded up to the next.
RANK_SLACK = 1e-9


class Dtaci:
    """Adaptive conformal inference at several step sizes, weighted by their recent losses.

    Gibbs and Candès, "Conformal Inference for Online Prediction with Arbitrary Distribution Shifts". The constants
    are those of Salesforce's online_conformal, with which the EaCP paper's row was made.
    """

    def __init__(self, level: float) -> None:
        self.miss_rate = 1 - level
        self.rate = 3 * math.sqrt((math.log(INTERVAL * len(STEP_SIZES)) + 2) / INTERVAL) / (level * self.miss_rate)
        self.miss_rates = np.full(len(STEP_SIZES), self.miss_rate)
        self.weights = np.full(len(STEP_SIZES), 1 / len(STEP_SIZES))
        self.sorted_scores: list[float] = []

    @property
    def threshold(self) -> float:
        n = len(self.sorted_scores)
        rank = math.ceil(n * (1 - self.weights @ self.miss_rates) - RANK_SLACK)
        return self.sorted_scores[min(max(rank, 1), n) - 1] if n else 0.0

    def update(self, score: float) -> None:
        n, place = len(self.sorted_scores), bisect.bisect_left(self.sorted_scores, score)
        if n > math.floor(1 / self.miss_rate):
            share_above = (n - place) / n
            losses = pinball(self.miss_rate, share_above, self.miss_rates)
            # Less the least loss, so that the weights cannot all underflow at a tiny α.
            weights = self.weights * np.exp(-self.rate * (losses - losses.min()))
            self.weights = (1 - MIXING) * weights / weights.sum() + MIXING / len(weights)
            missed = self.miss_rates > share_above
            self.miss_rates = (self.miss_rates + STEP_SIZES * (self.miss_rate - missed)).clip(0, 1)
        self.sorted_scores.insert(place, score)


DISCOUNT = 0.999


class Magl:
    """A magnitude learner, which needs no bound on the scores: MAGL without a discount, and MAGL-D with one.

    Zhang, Bombara and Yang, "Discounted Adaptive Online Learning: Towards Better Regularization", ICML 2024.
    As in their code, this and MAGDIS report their estimate one step late.
    """

    def __init__(self, level: float, discount: float = 1.0) -> None:
        self.level, self.discount = level, discount
        self.squares = self.reward = self.largest_slope = self.threshold = 0.0

    def update(self, score: float) -> None:
        bound, estimate = self.largest_slope, 0.0
        # A reward below 0 gives an estimate below 0, which is floored.
        if bound > 0 and self.reward > 0:
            root = math.sqrt(self.squares + 2 * bound * self.reward + 16 * bound**2)
            z = self.reward / (2 * root)
            estimate = max(0.0, _potential(z) - bound / root * math.exp(z**2))
        slope, limit = pinball_slope(self.level, score, estimate), self.discount * bound
        clipped = min(limit, max(-limit, slope))
        self.largest_slope = max(limit, abs(slope))
        self.squares = self.discount**2 * self.squares + clipped**2
        self.reward = self.discount * self.reward - clipped
        self.threshold = estimate


class Magdis:
    def __init__(self, level: float) -> None:
        self.level = level
        self.squares, self.reward, self.threshold = 1.0, 0.0, 0.0

    def update(self, score: float) -> None:
        self.threshold = max(0.0, _potential(self.reward / (2 * math.sqrt(self.squares))))
        slope = pinball_slope(self.level, score, self.threshold)
        self.squares = DISCOUNT**2 * self.squares + slope**2
        self.reward = DISCOUNT * self.reward - slope


def _potential(z: float) -> float:
    """The integral of exp(u²) from 0 to z."""
    from scipy.special import erfi  # a third of a second that `import eacp` should not pay

    return math.sqrt(math.pi) / 2 * float(erfi(z))


def learn_online(
    make_learner: Callable[[float], Learner],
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
