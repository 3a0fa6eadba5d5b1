"""Figures that judge sets and confidences against the true labels."""

import math
from statistics import NormalDist

import numpy as np

from eacp.conformal.arrays import Floats, Ints, Mask

Z_95 = NormalDist().inv_cdf(0.975)
ECE_BINS = 15
FEWEST_FOR_EMPTY, MANY_EMPTY = 30, 0.1
WINDOW, STRIDE = 128, 64
SIZE_BANDS = {"0": 0, "1": 1, "2-3": 2, "4-10": 4, "11-100": 11, "101+": 101}


def wilson_interval(successes: float, n: float) -> tuple[float, float]:
    """A 95% interval for a share, which stays sensible at 0 and 1."""
    centre = successes + Z_95**2 / 2
    half_width = Z_95 * math.sqrt(successes * (n - successes) / n + Z_95**2 / 4)
    low, high = (centre - half_width) / (n + Z_95**2), (centre + half_width) / (n + Z_95**2)
    return (low if successes else 0.0), (high if successes < n else 1.0)


def expected_calibration_error(confidence: Floats, correct: Mask) -> float:
    """The mean gap between confidence and accuracy, over bins of equal width."""
    bins = np.clip(np.ceil(confidence * ECE_BINS).astype(np.int64), 1, ECE_BINS)
    return float(np.abs(np.bincount(bins, weights=correct - confidence)).sum() / len(confidence))


def coverage_by_group(covered: Mask, groups: Ints) -> dict[int, float]:
    counts, hits = np.bincount(groups), np.bincount(groups, weights=covered)
    return {int(group): float(hits[group] / counts[group]) for group in np.flatnonzero(counts)}


def coverage_by_size(covered: Mask, sizes: Ints) -> dict[str, float]:
    names = list(SIZE_BANDS)
    bands = np.searchsorted(list(SIZE_BANDS.values()), sizes, side="right") - 1
    return {names[band]: coverage for band, coverage in coverage_by_group(covered, bands).items()}


def window_ends(n: int) -> Ints:
    """Where each window of a stream ends. A stream shorter than a window is one window."""
    return np.unique(np.append(np.arange(WINDOW, n, STRIDE), n))


def window_means(values: Floats | Ints | Mask) -> Floats:
    totals, ends = np.concatenate([[0], np.cumsum(values)]), window_ends(len(values))
    starts = np.maximum(ends - WINDOW, 0)
    means: Floats = (totals[ends] - totals[starts]) / (ends - starts)
    return means


def describe_empty(share: float, n_rows: int, alpha: float, option: str) -> str | None:
    """If many sets are empty. An accurate model leaves up to α of them so without any shift."""
    if n_rows < FEWEST_FOR_EMPTY or share <= alpha + MANY_EMPTY:
        return None
    return f"{share:.0%} of the sets are empty, and cover nothing. {option} gives each of those its likeliest class."
