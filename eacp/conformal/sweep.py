"""Many selectors over the same outputs, which are read once."""

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.outputs import Outputs
from eacp.conformal.rules.base import Selector


def sweep(outputs: Outputs, selectors: list[Selector], labels: Ints | None) -> tuple[Floats, Floats]:
    """Each selector's coverage, which is NaN without labels, and mean size."""
    covered, sizes = np.full(len(selectors), np.nan if labels is None else 0.0), np.zeros(len(selectors))
    for block in outputs.blocks():
        for number, select in enumerate(selectors):
            mask = outputs.restrict(select(block))
            sizes[number] += np.count_nonzero(mask)
            if labels is not None:
                covered[number] += np.count_nonzero(mask[np.arange(len(mask)), labels[block.rows]])
    return covered / outputs.n_rows, sizes / outputs.n_rows
