"""The classes in each set with their probabilities, as files of sets and served models list them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Ints
from eacp.conformal.outputs import Outputs
from eacp.conformal.sets.prediction_sets import PredictionSets


class Members(NamedTuple):
    offsets: Ints
    """Row r's members stand from offsets[r] up to offsets[r + 1], the likeliest first."""
    indices: NDArray[np.int32]
    probabilities: NDArray[np.float32]


def members_of(sets: PredictionSets, outputs: Outputs) -> Members:
    offsets = np.concatenate([[0], np.cumsum(sets.sizes)])
    members = Members(offsets, np.empty(offsets[-1], np.int32), np.empty(offsets[-1], np.float32))
    for block in outputs.map(lambda block: block):
        stretch = block.rows
        rows, classes = np.nonzero(np.unpackbits(sets._bits[stretch], axis=1))
        values, place = block.probabilities_at(rows, classes), slice(offsets[stretch.start], offsets[stretch.stop])
        order = np.lexsort((-values, rows))
        members.indices[place], members.probabilities[place] = classes[order], values[order]
    return members
