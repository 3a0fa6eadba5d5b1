"""How many of the surest predictions are wrong, judged by the errors among those that have labels.

Go through the rows from the surest down, and look only at the wrong ones. As the labelled rows are a random sample,
these are labelled or not as cards are dealt from a shuffled pack, whatever the model and the shift. So the unlabelled
errors that come before labelled error e + 1 are at most beta-binomial, and one band can bound them for every e at once.
One may then stop anywhere. The order may even change on the way, by what the rows already passed have shown.
"""

import math
from functools import lru_cache

import numpy as np

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.quantile import ALPHA_SLACK

# The band rises at every count of labelled errors up to this, and then by this share.
EVERY_COUNT, GROWTH = 20, 0.1
# Beyond this, the counts share the risk equally, which is quick and a little too careful.
MOST_EXACT_ENTRIES = 2**21
HALVINGS = 12
CUTS_SHRINK, FEWEST_ABOVE_CUT = 0.75, 3.0


def longest_safe_run(is_labelled: Mask, is_wrong: Mask, can_stop: Mask, max_error: float, confidence: float) -> int:
    """How many of the first rows to take, so that at most ``max_error`` of the unlabelled among them are wrong."""
    band = error_band(int(is_labelled.sum()), int((~is_labelled).sum()), max_error, confidence)
    most_wrong = np.append(band, len(is_labelled))[np.minimum(np.cumsum(is_labelled & is_wrong), len(band))]
    safe = np.flatnonzero(can_stop & (most_wrong <= _allowed(np.cumsum(~is_labelled), max_error)))
    return int(safe[-1]) + 1 if len(safe) else 0


@lru_cache(maxsize=32)
def error_band(labelled: int, others: int, max_error: float, confidence: float) -> Ints:
    """Entry e bounds the unlabelled errors while e labelled ones have been met. It ends where no run could be safe."""
    from scipy.stats import betabinom

    if not labelled or not others:
        return np.zeros(0, np.int64)
    risk, errors = 1 - confidence, np.arange(int(_allowed(others, max_error)) + 1)
    counts = _checkpoints(min(labelled - 1, math.floor(max_error * labelled + 3)))
    beyond = 1 - np.array([betabinom.pmf(errors, others, count + 1, labelled - count).cumsum() for count in counts])

    def band_at(level: float) -> Ints:
        reached = beyond[:, -1] <= level
        return np.repeat((beyond[reached] <= level).argmax(axis=1), np.diff(counts[reached], prepend=-1))

    safe, unsafe = risk / len(counts), risk
    if counts[-1] * len(errors) <= MOST_EXACT_ENTRIES:
        for _ in range(HALVINGS):
            level = math.sqrt(safe * unsafe)
            safe, unsafe = (level, unsafe) if _breach(band_at(level), labelled, others) <= risk else (safe, level)
    return band_at(safe)


def safe_cut(scores: Floats, is_wrong: Mask, max_error: float, confidence: float) -> float:
    """For rows yet to come: of those that score above it, at most ``max_error`` are wrong in the long run.

    A few cuts share the risk, each with an exact binomial test (Learn then Test: Angelopoulos et al., 2021).
    """
    from scipy.stats import binom

    falling, sizes = np.append(np.sort(scores)[::-1], -np.inf), [len(scores)]
    while (size := math.floor(sizes[-1] * CUTS_SHRINK)) >= FEWEST_ABOVE_CUT / max_error:
        sizes.append(size)
    for cut in falling[sizes]:
        above = scores > cut
        if binom.cdf(is_wrong[above].sum(), above.sum(), max_error) <= (1 - confidence) / len(sizes):
            return float(cut)
    return math.inf


def _allowed(rows: Ints | int, max_error: float) -> Ints:
    allowed: Ints = np.floor((max_error + ALPHA_SLACK) * np.asarray(rows)).astype(np.int64)
    return allowed


def _checkpoints(last: int) -> Ints:
    counts = list(range(min(last, EVERY_COUNT) + 1))
    while counts[-1] < last:
        counts.append(min(last, math.ceil(counts[-1] * (1 + GROWTH))))
    return np.array(counts)


def _breach(band: Ints, labelled: int, others: int) -> float:
    """The chance of leaving the band if every row is wrong, by counting the deals that stay inside."""
    from scipy.special import gammaln

    if not len(band):
        return 0.0

    def log_deals(some: int, rest: Ints | int) -> Floats:
        deals: Floats = gammaln(some + rest + 1) - gammaln(some + 1) - gammaln(rest + 1)
        return deals

    log_ways = np.full(band[-1] + 1, -np.inf)
    log_ways[0] = 0
    for most in band:
        log_ways[: most + 1] = np.logaddexp.accumulate(log_ways[: most + 1])
    log_ways += log_deals(labelled - len(band), others - np.arange(len(log_ways))) - log_deals(labelled, others)
    return 1 - float(np.exp(log_ways).sum())
