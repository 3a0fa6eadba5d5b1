"""Whether outputs are unlike the calibration's: a p-value for each row, and a sign of shift for them all.

The sign does not read the model's doubt, but finds outputs that lie where calibration's did not.
Of a random sample of calibration rows, half become landmarks. The other half give the reach, the distance from the
nearest landmark that a tenth of them exceed. Without shift, those rows and new ones are exchangeable, so the number of
new rows out of reach is beta-binomial whatever the model, or smaller where distances tie.
"""

import math
from typing import NamedTuple

import numpy as np

from eacp.conformal.arrays import Floats
from eacp.conformal.blocks import Block
from eacp.conformal.outputs import BLOCK_ENTRIES, Outputs
from eacp.conformal.ties import LAST_BITS, retie

FALSE_ALARM_RATE = 0.001
# Many rows would make the slightest change significant.
LEAST_SHARE = 0.25

# Saved landmarks depend on these, and on sketch().
MOST_ROWS, MOST_COLUMNS, ONE_IN = 384, 12, 10
LEAST_LOG, LEAST_SPREAD = -50.0, 0.01
STEPS_IN_SPREAD = 20


class Familiar(NamedTuple):
    """Where calibration's outputs lay. A saved calibration keeps this."""

    steps: Floats
    """Each column's unit. Places are whole numbers of it, so that equal rows have exactly equal distances."""
    landmarks: Floats
    reach: float
    """Squared."""
    n_held_out: int

    def is_left_by(self, outputs: Outputs) -> bool | None:
        """None if the rows are too few for any result to be beyond luck."""
        if _chance_of_at_least(outputs.n_rows, outputs.n_rows, self.n_held_out) > FALSE_ALARM_RATE:
            return None
        directions = directions_for(outputs.n_classes)

        def count(block: Block) -> int:
            places = np.rint(sketch(block.probabilities, directions) / self.steps)
            return int(np.count_nonzero(_to_nearest(places, self.landmarks) > self.reach))

        beyond = sum(outputs.map(count))
        is_beyond_luck = _chance_of_at_least(beyond, outputs.n_rows, self.n_held_out) <= FALSE_ALARM_RATE
        return is_beyond_luck and beyond >= LEAST_SHARE * outputs.n_rows


class Confidences(NamedTuple):
    """The frozen model's top probabilities. Unlike the landmarks, they judge single rows, and every file has them."""

    at_calibration: Floats
    now: Floats

    def p_values(self) -> Floats:
        """Each row's rank among the calibration's and itself, least sure first, as a share. Ties count as below."""
        before, now = retie(self.at_calibration, self.now)
        no_surer = np.searchsorted(np.sort(before), now + LAST_BITS, side="right")
        return (1 + no_surer) / (len(self.at_calibration) + 1)


def familiar_of(outputs: Outputs) -> Familiar | None:
    """From rows chosen at random, as the data may be sorted."""
    rows = np.random.default_rng(0).choice(outputs.n_rows, min(outputs.n_rows, MOST_ROWS), replace=False)
    directions = directions_for(outputs.n_classes)
    sketches = outputs.take(np.sort(rows)).map(lambda block: sketch(block.probabilities, directions))
    return find_familiar(np.concatenate([*sketches])[rows.argsort().argsort()])


def find_familiar(sketches: Floats) -> Familiar | None:
    """From rows in random order. None if they are too few."""
    landmarks, held_out = np.array_split(sketches, 2)
    if not (rank := _rank_of_reach(len(held_out))):
        return None
    steps = (landmarks.std(axis=0) + LEAST_SPREAD) / STEPS_IN_SPREAD
    landmarks = np.unique(np.rint(landmarks / steps), axis=0)
    distances = _to_nearest(np.rint(held_out / steps), landmarks)
    return Familiar(steps, landmarks, float(np.sort(distances)[-rank]), len(held_out))


def directions_for(n_classes: int) -> Floats | None:
    if n_classes <= MOST_COLUMNS:
        return None
    # NumPy promises never to change this generator's numbers.
    return np.random.RandomState(0).normal(size=(n_classes, MOST_COLUMNS - 3)) / math.sqrt(n_classes)


def sketch(probabilities: Floats, directions: Floats | None) -> Floats:
    """A few numbers for each row: one a class, or else its shadows in random directions and three for its shape."""
    # The first logarithm tells sure rows apart. The second keeps a forest's zeros from outweighing all else.
    depths: Floats = np.log1p(-np.log(np.clip(probabilities, math.exp(LEAST_LOG), 1)))
    if directions is None:
        return depths
    return np.column_stack([depths @ directions, np.partition(depths, 1, axis=1)[:, :2], depths.std(axis=1)])


def _rank_of_reach(n_held_out: int) -> int:
    return (n_held_out + 1) // ONE_IN


def _to_nearest(places: Floats, landmarks: Floats) -> Floats:
    lengths = (landmarks**2).sum(axis=1)
    parts = np.array_split(places, math.ceil(len(places) * len(landmarks) / BLOCK_ENTRIES))
    return np.concatenate([(lengths - 2 * part @ landmarks.T).min(axis=1) + (part**2).sum(axis=1) for part in parts])


def _chance_of_at_least(beyond: int, n_rows: int, n_held_out: int) -> float:
    """That so many new rows lie farther out than the held-out row that gave the reach, if all orders are as likely."""
    rank = _rank_of_reach(n_held_out)
    farthest = beyond + rank - 1
    # Whole numbers are exact, and spare every command the loading of scipy.stats.
    ways = sum(
        math.comb(farthest, old) * math.comb(n_rows + n_held_out - farthest, n_held_out - old) for old in range(rank)
    )
    return ways / math.comb(n_rows + n_held_out, n_held_out)
