"""What the rule certified keeps of a shift: a few labelled rows, and what the unlabelled ones show."""

from dataclasses import dataclass

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.classes import NO_CLASS
from eacp.conformal.known import Known


@dataclass(frozen=True, eq=False)
class Survey:
    """Made without the labels, which is why any use of it keeps the guarantee."""

    balanced: Floats
    """The log of class weights that bring the predictions back to calibration's shares."""
    followed: Floats
    """The log of class weights for the opposite guess: that the shares have really changed."""
    floor: float
    """Stands in for lower log-probabilities."""
    centre: Floats
    widths: tuple[float, float]
    """The median squared distance between rows: by position, and by direction from the centre."""


@dataclass(frozen=True, eq=False)
class Certificate:
    log_probabilities: Floats
    """Of the labelled rows, in a random order."""
    labels: Ints
    survey: Survey
    confidence: float | None
    n_others: int | None
    """How many rows the promise is about. None for all that may come."""
    rows: Ints
    digest: str
    """With ``rows``, it finds the labelled rows again if the same outputs come once more."""
    none_rows: Ints
    """The labelled rows that belong to no class. They are not among ``rows``."""
    fewest_others: int | None = None
    """Where rows may belong to no class, a lower bound on the others that do. ``n_others`` is then an upper one."""

    def known(self) -> Known:
        rows = np.concatenate([self.rows, self.none_rows])
        labels = np.concatenate([self.labels, np.full(len(self.none_rows), NO_CLASS)])
        return Known(np.sort(rows), labels[np.argsort(rows)])

    def promise(self, alpha: float) -> str:
        rows = "later rows of the same distribution" if self.n_others is None else "the other rows"
        if self.fewest_others is not None:
            rows += " that belong to a class"
        odds = "on average over the draw" if self.confidence is None else f"with a confidence of {self.confidence:g}"
        return (
            f"Coverage on {rows} is at least {1 - alpha:.4g}, {odds}, whatever the shift, provided that the "
            f"{len(self.labels) + len(self.none_rows):,} labelled rows were drawn at random."
        )
