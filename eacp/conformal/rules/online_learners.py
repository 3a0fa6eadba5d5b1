"""Online learners, each of which follows a quantile of a stream of scores. A step costs microseconds."""

import bisect
import math
from collections.abc import Callable
from functools import cache
from operator import mul
from typing import Protocol

import numpy as np

from eacp.conformal.arrays import Floats


class QuantileTracker(Protocol):
    """Follows a quantile of a stream of scores."""

    @property
    def threshold(self) -> float:
        """Its estimate of the quantile, from earlier scores alone. Every learner starts cold, at 0."""

    def update(self, score: float) -> None: ...


def follow(learner: QuantileTracker, scores: Floats) -> Floats:
    """The threshold that was reported before each score. NaN, for a row of no class, teaches nothing."""
    thresholds = np.empty(len(scores))
    for step, score in enumerate(scores.tolist()):
        thresholds[step] = learner.threshold
        if not math.isnan(score):
            learner.update(score)
    return thresholds


def pinball(level: float, score: float, threshold: float) -> float:
    return level * (score - threshold) if score > threshold else (1 - level) * (threshold - score)


def pinball_slope(level: float, score: float, threshold: float) -> float:
    return (1 - level) * (score < threshold) - level * (score > threshold)


# A newborn's first gain is often 0 on paper and ±1e-17 in floats, and its sign would steer all that follows.
DEAD_BAND = 1e-12
# Too small to change a sum, it spares a newborn 0 / 0.
NO_SQUARES = 1e-300


class Saocp:
    """Scale-free gradient descenders of many lifetimes, mixed by coin betting. For scores from 0 to 1.

    Bhatnagar et al., "Improved Online Conformal Prediction via Strongly Adaptive Online Learning", ICML 2023.
    """

    def __init__(self, level: float, lifetime: int = 32) -> None:
        self.level, self.lifetime = level, lifetime
        self.steps, self.threshold = 0, 0.0
        self.births: list[int] = []
        self.dying: dict[int, list[int]] = {}
        # A row for each expert, oldest first. About half a lifetime's worth are alive for each bit of the step.
        self.experts = np.zeros((64 * (lifetime // 2 + 2), 8))

    def update(self, score: float) -> None:
        level = self.level
        priors, thresholds, squares, total_gains, winnings, ages, bets, weights = self._renewed().T
        excess = thresholds - score
        slopes = np.where(excess > 0, 1 - level, np.sign(excess) * level)
        gains = (pinball(level, score, _mix(thresholds, weights, priors)) - slopes * excess) / max(level, 1 - level)
        gains[np.abs(gains) < DEAD_BAND] = 0
        # An expert that bets nothing cannot lose.
        np.maximum(gains, -np.sign(weights), out=gains)
        np.minimum(gains, 1.0, out=gains)
        total_gains += gains
        winnings += gains * bets
        ages += 1.0

        squares += slopes * slopes
        np.maximum(thresholds - slopes / np.sqrt(3.0 * squares), 0.0, out=thresholds)
        np.multiply(total_gains / ages, 1.0 + winnings, out=bets)
        np.multiply(priors, np.maximum(bets, 0.0), out=weights)
        self.threshold = _mix(thresholds, weights, priors)

    def _renewed(self) -> Floats:
        self.steps = step = self.steps + 1
        experts, births = self.experts, self.births
        for birth in self.dying.pop(step, ()):
            row = bisect.bisect_left(births, birth)
            del births[row]
            experts[row : len(births)] = experts[row + 1 : len(births) + 1]
        experts[len(births)] = (1 / (step**2 * step.bit_length()), self.threshold, NO_SQUARES, 0, 0, 0, 0, 0)
        births.append(step)
        self.dying.setdefault(step + self.lifetime * (step & -step) + 1, []).append(step)
        return experts[: len(births)]


def _mix(thresholds: Floats, weights: Floats, priors: Floats) -> float:
    if total := np.add.reduce(weights):
        return float(weights @ thresholds / total)
    return float(priors @ thresholds / priors.sum())


class Ranked:
    """Sorted numbers, in short runs: inserting into one list of a million would move half of it."""

    LONGEST = 4096

    def __init__(self) -> None:
        self.count = 0
        self.runs: list[list[float]] = [[]]
        self.bounds: list[float] = []
        self.starts = np.zeros(1, np.int64)

    def __getitem__(self, place: int) -> float:
        run = int(self.starts.searchsorted(place, "right")) - 1
        return self.runs[run][place - int(self.starts[run])]

    def add(self, number: float) -> int:
        """Gives how many are smaller."""
        index = bisect.bisect_left(self.bounds, number)
        run, start, half = self.runs[index], int(self.starts[index]), self.LONGEST // 2
        run.insert(place := bisect.bisect_left(run, number), number)
        self.starts[index + 1 :] += 1
        self.count += 1
        if len(run) > self.LONGEST:
            self.runs[index : index + 1] = run[:half], run[half:]
            self.bounds.insert(index, run[half - 1])
            self.starts = np.insert(self.starts, index + 1, start + half)
        return start + place


STEP_SIZES = [0.001 * 2.0**power for power in range(8)]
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
        self.miss_rates = [self.miss_rate] * len(STEP_SIZES)
        self.weights = [1 / len(STEP_SIZES)] * len(STEP_SIZES)
        self.scores = Ranked()

    @property
    def threshold(self) -> float:
        n = self.scores.count
        rank = math.ceil(n * (1 - sum(map(mul, self.weights, self.miss_rates))) - RANK_SLACK)
        return self.scores[min(max(rank, 1), n) - 1] if n else 0.0

    def update(self, score: float) -> None:
        n, aim = self.scores.count, self.miss_rate
        place = self.scores.add(score)
        if n > math.floor(1 / aim):
            share_above = (n - place) / n
            losses = [pinball(aim, share_above, each) for each in self.miss_rates]
            # Less the least loss, so that the weights cannot all underflow at a tiny α.
            least = min(losses)
            weights = [*map(mul, self.weights, [math.exp(self.rate * (least - loss)) for loss in losses])]
            total, floor = sum(weights), MIXING / len(weights)
            self.weights = [(1 - MIXING) * weight / total + floor for weight in weights]
            steps = zip(self.miss_rates, STEP_SIZES, strict=True)
            moved = [each + size * (aim - (each > share_above)) for each, size in steps]
            self.miss_rates = [0.0 if each < 0 else 1.0 if each > 1 else each for each in moved]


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
    return math.sqrt(math.pi) / 2 * float(_erfi()(z))


@cache
def _erfi() -> Callable[[float], float]:
    from scipy.special import erfi  # a third of a second that `import eacp` should not pay

    function: Callable[[float], float] = erfi
    return function
