"""One pass over a caller's data, in which every row keeps its number and its label."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from eacp.conformal.arrays import Ints
from eacp.conformal.labelled import as_label_array
from eacp.errors import InputError
from eacp.models.batches import Reading

# A batch of inputs, and the caller's number for each row.
Numbered = tuple[Tensor, Ints]


class Rows:
    """The data is read once only, as a second pass may give another order, or nothing."""

    def __init__(self, reading: Reading) -> None:
        self.order = reading.order
        self._labels: list[Any] = []
        self._held: list[Numbered] = []
        self._coming = self._number(reading)

    def ahead(self, count: int) -> list[Numbered]:
        """The first batches, up to the one that reaches this many rows. They stay in the pass."""
        have = sum(len(inputs) for inputs, _ in self._held)
        while have < count and (batch := next(self._coming, None)) is not None:
            self._held.append(batch)
            have += len(batch[0])
        if not self._held:
            raise InputError("There are no inputs. Pass at least one; a generator can be read only once.")
        return list(self._held)

    def __iter__(self) -> Iterator[Numbered]:
        held, self._held = self._held, []
        return itertools.chain(held, self._coming)

    def require_labels(self) -> None:
        if any(labels is None for labels in self._labels):
            raise InputError("Calibration needs labels. Pass batches of (inputs, labels), or labels=.")

    def labels(self) -> Any:
        """Those that came with the batches, in the caller's order."""
        self.require_labels()
        labels = np.concatenate([as_label_array(each) for each in self._labels])
        return labels if self.order is None or len(labels) != len(self.order) else labels[np.argsort(self.order)]

    def _number(self, reading: Reading) -> Iterator[Numbered]:
        done = 0
        for inputs, labels in reading.batches:
            if len(inputs):
                self._labels.append(labels)
                places = np.arange(done, done := done + len(inputs))
                yield inputs, places if self.order is None else self.order[places]
