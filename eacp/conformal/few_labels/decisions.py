"""What triage gives a caller."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.arrays import Ints
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.few_labels.triage import Triage
from eacp.conformal.origin import Origin
from eacp.conformal.sets.prediction_sets import PredictionSets


class Decisions:
    """Which predictions to accept, and which rows a person should review.

    Attributes:
        accepted: For each row, whether to accept its prediction. A row whose label was given is accepted.
        prediction: For each row, a class: its name, if the classes have names, or else its index. Known labels can
            mend it, so it need not be the model's top class.
        accepted_share: Of the rows whose labels were not given.
        basis: What the limit on errors rests on, in words.
        is_guarantee: Whether that is labels of the new data. If not, the limit holds only if nothing has shifted.
    """

    def __init__(self, triage: Triage, origin: Origin, sets: PredictionSets | Callable[[], PredictionSets]) -> None:
        self.accepted = triage.accepted
        self.prediction = _named(triage.predicted, origin)
        self.accepted_share = triage.accepted_share
        self.basis, self.is_guarantee = triage.basis, triage.is_guarantee
        self._text, self._sets = triage.describe(), sets

    @cached_property
    def sets(self) -> PredictionSets:
        """Each row's set, for the reviewer."""
        return self._sets() if callable(self._sets) else self._sets

    def __len__(self) -> int:
        return len(self.accepted)

    def __repr__(self) -> str:
        return f"Decisions(rows={len(self)}, accepted_share={self.accepted_share:.2f})"

    def __str__(self) -> str:
        return self._text


def _named(classes: Ints, origin: Origin) -> NDArray[Any]:
    """A row that is known to belong to no class gets the first none-label, or −1 where classes have no names."""
    has_class, names = classes != NO_CLASS, origin.class_names
    places = np.where(has_class, classes, -1)
    if names is None:
        return places
    return (np.array(names) if has_class.all() else np.array([*names, origin.none_labels[0]], object))[places]
