import numpy as np
import pytest
from scipy.special import softmax

from eacp.conformal.blocks import Block
from eacp.conformal.rules.ranking import likeliest


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("spread", [1, 400], ids=["tied logits", "probabilities of 0"])
@pytest.mark.parametrize("most", [5, 40])
def test_the_likeliest_classes_are_the_first_of_a_stable_sort(dtype, spread, most):
    rng = np.random.default_rng(0)
    logits, sizes = (rng.integers(-4, 5, size=(200, 40)) * spread).astype(dtype), rng.integers(most + 1, size=200)
    logits[::3, 7] = -np.inf
    ranks = np.argsort(-softmax(logits.astype(np.float64), axis=1), axis=1, kind="stable").argsort(axis=1)
    block = Block.of(slice(0, 200), logits, False, np.zeros((200, 1)))
    assert np.array_equal(likeliest(block, sizes), ranks < sizes[:, None])
