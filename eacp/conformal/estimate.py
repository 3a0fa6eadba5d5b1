"""Coverage estimated without labels: the probability inside the sets, under a temperature and class weights."""

import math

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.blocks import LOG_ZERO, Block, pick
from eacp.conformal.outputs import Outputs

# One number needs no more rows than this, and the fit reads them about ten times.
FIT_ROWS = 2048
COLDEST, HOTTEST = 0.05, 20.0
# Below this, exponentials are denormal in single precision, which is slow.
LEAST_EXPONENT = -80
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
            logits = _scaled_logits(block, temperature)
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


def mass_inside(block: Block, mask: Mask, temperature: float, class_weights: Floats | None = None) -> float:
    """The scaled probability inside the sets, summed over the block's rows."""
    scaled = np.exp(_scaled_logits(block, temperature, class_weights))
    return float((np.einsum("ij,ij->i", scaled, mask) / scaled.sum(axis=1)).sum(dtype=np.float64))


def _scaled_logits(block: Block, temperature: float, class_weights: Floats | None = None) -> NDArray[np.float32]:
    # Single precision is four times as quick, and the estimate is good to two digits at best.
    scaled = block.logits.astype(np.float32)
    if class_weights is not None:
        scaled += np.log(class_weights).astype(np.float32)
    scaled -= scaled.max(axis=1, keepdims=True)
    scaled /= np.float32(temperature)
    return np.maximum(scaled, LEAST_EXPONENT, out=scaled)
