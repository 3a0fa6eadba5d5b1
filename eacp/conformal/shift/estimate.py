"""Coverage estimated without labels: the probability inside the sets, under a temperature and class weights."""

import math

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.blocks import LEAST_EXPONENT, LOG_ZERO, Block, Selector, pick, places_of
from eacp.conformal.outputs import Outputs

# One number needs no more rows than this, and the fit reads them about ten times.
FIT_ROWS = 2048
COLDEST, HOTTEST = 0.05, 20.0
# The logarithm of 0, even once a temperature has divided it.
MASKED = LOG_ZERO * 1e-10


def fit_temperature(outputs: Outputs, labels: Ints) -> float:
    """The temperature with the least negative log-likelihood."""
    from scipy.optimize import brentq  # half a second that `import eacp` should not pay

    step = math.ceil(outputs.n_rows / FIT_ROWS)
    sample, sample_labels = outputs.every(step), labels[::step]

    def slope(log_temperature: float) -> float:
        """The loss's derivative in 1/T, which falls as T rises."""
        temperature = math.exp(log_temperature)

        def of(block: Block) -> float:
            logits = block.rough_logits()
            logits = _scaled(logits - logits.max(axis=1, keepdims=True), temperature)
            scaled = np.exp(logits)
            expected = block.logits.max(axis=1) + temperature * np.einsum("ij,ij->i", scaled, logits) / scaled.sum(1)
            observed = pick(block.logits, sample_labels[block.rows])
            # No temperature helps a row whose true class is masked, or has no vote in a forest.
            return float((expected - observed)[observed > MASKED].sum())

        return sum(sample.map(of))

    low, high = math.log(COLDEST), math.log(HOTTEST)
    if slope(low) <= 0:
        return COLDEST
    if slope(high) >= 0:
        return HOTTEST
    return math.exp(brentq(slope, low, high, xtol=1e-4))


def mass_inside(outputs: Outputs, select: Selector, temperature: float, class_weights: Floats | None = None) -> float:
    """The mean scaled probability inside the sets. Only the first call takes the exponentials of every class."""
    log_weights = np.zeros(outputs.n_classes, np.float32)
    if class_weights is not None:
        log_weights += np.log(class_weights).astype(np.float32)

    def normalisers(block: Block) -> NDArray[np.float32]:
        logits = block.rough_logits()
        logits += log_weights
        peaks = logits.max(axis=1)
        logits -= peaks[:, None]
        return np.stack([peaks, np.exp(_scaled(logits, temperature), out=logits).sum(axis=1)])

    key = ("scaled totals", temperature, log_weights.tobytes())
    peaks, totals = outputs.memoised(key, lambda: np.hstack([*outputs.map(normalisers)]))

    def inside(block: Block) -> float:
        rows, classes = places_of(select(block))
        logits = block.rough_logits_at(rows, classes) + log_weights[classes] - peaks[block.rows][rows]
        return float((np.exp(_scaled(logits, temperature)) / totals[block.rows][rows]).sum(dtype=np.float64))

    return sum(outputs.map(inside)) / outputs.n_rows


def _scaled(logits: NDArray[np.float32], temperature: float) -> NDArray[np.float32]:
    """In place. Single precision is four times as quick, and the estimate is good to two digits at best."""
    with np.errstate(over="ignore"):
        logits /= np.float32(temperature)
    return np.maximum(logits, LEAST_EXPONENT, out=logits)
