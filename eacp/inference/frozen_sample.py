"""The frozen model on a few of the rows that an adapter sees: enough to compare the two, at little cost."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from eacp.conformal.arrays import Ints, to_numpy
from eacp.conformal.outputs import Outputs, as_outputs
from eacp.data.inputs import InputSet

if TYPE_CHECKING:
    from eacp.inference.live.batches import Numbered

SAMPLE_ROWS = 256


def sample_rows(listing: InputSet) -> list[int]:
    """At most half. The first by content are a random sample, and one that a later pass over all can reuse."""
    return sorted(listing.by_content()[: min(SAMPLE_ROWS, math.ceil(len(listing) / 2))])


class RunningSample:
    """For batches whose number is not known. It thins out as they go by, but never stops: a collapse may come late."""

    def __init__(self, logits_for: Callable[[Any], Any]) -> None:
        self._logits_for = logits_for
        self._logits: list[Any] = []
        self._rows: list[Ints] = []

    def watch(self, batches: Iterable["Numbered"]) -> Iterator["Numbered"]:
        seen = taken = 0
        for inputs, rows in batches:
            yield inputs, rows
            if taken <= min(seen, SAMPLE_ROWS * math.log2(1 + seen / SAMPLE_ROWS)) / 2:
                # A batch norm without stored statistics needs two rows.
                count = min(len(rows), SAMPLE_ROWS, max(2, len(rows) // 2))
                logits = to_numpy(self._logits_for(inputs[:count].clone()), "outputs")
                # A row that the frozen model cannot answer is no reason to refuse the adapter's answer.
                sound = np.isfinite(logits.max(axis=1))
                self._logits.append(logits[sound])
                self._rows.append(rows[:count][sound])
                taken += count
            seen += len(rows)

    def outputs(self) -> Outputs | None:
        if not any(map(len, self._rows)):
            return None
        outputs = as_outputs(np.concatenate(self._logits), False)
        outputs.places = np.concatenate(self._rows)
        return outputs
