"""Coverage estimated without labels: the probability inside the sets, under a temperature and class weights."""

import math

import numpy as np

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.outputs import LOG_ZERO, Block, Outputs, pick

# One number needs no more rows than this, and the fit reads them about ten times.
FIT_ROWS = 2048
COLDEST, HOTTEST = 0.05, 20.0


def fit_temperature(outputs: Outputs, labels: Ints) -> float:
    """The temperature with the least negative log-likelihood."""
    from scipy.optimize import brentq  # half a second that `import eacp` should not pay

    step = math.ceil(outputs.n_rows / FIT_ROWS)
    sample, sample_labels = list(outputs.every(step).blocks()), labels[::step]

    def slope(log_temperature: float) -> float:
        """The loss's derivative in 1/T, which falls as T rises."""

        def of(block: Block) -> float:
            scaled = _scale(block, math.exp(log_temperature))
            expected = np.einsum("ij,ij->i", scaled, block.log_probabilities)
            observed = pick(block.log_probabilities, sample_labels[block.rows])
            # No temperature helps a row whose true class is masked.
            return float((expected - observed)[observed > LOG_ZERO].sum())

        return sum(map(of, sample))

    low, high = math.log(COLDEST), math.log(HOTTEST)
    if slope(low) <= 0:
        return COLDEST
    if slope(high) >= 0:
        return HOTTEST
    return math.exp(brentq(slope, low, high, xtol=1e-4))


def mass_inside(block: Block, mask: Mask, temperature: float, class_weights: Floats | None = None) -> float:
    """The scaled probability inside the sets, summed over the block's rows."""
    # Single precision is four times as quick, and the estimate is good to two digits at best.
    scaled = block.log_probabilities.astype(np.float32)
    if class_weights is not None:
        scaled += np.log(class_weights).astype(np.float32)
    scaled -= scaled.max(axis=1, keepdims=True)
    # Below this, results are denormal, which is slow.
    np.exp(np.maximum(scaled / np.float32(temperature), -80, out=scaled), out=scaled)
    return float((np.einsum("ij,ij->i", scaled, mask) / scaled.sum(axis=1)).sum(dtype=np.float64))


def _scale(block: Block, temperature: float) -> Floats:
    scaled: Floats = np.exp(block.log_probabilities / temperature)
    scaled /= scaled.sum(axis=1, keepdims=True)
    return scaled
