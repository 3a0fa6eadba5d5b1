"""What a lot of sets rests on, and what made it."""

from typing import NamedTuple

import numpy as np

from eacp.conformal.arrays import Floats, Ints
from eacp.conformal.blocks import Threshold
from eacp.conformal.strata import Division


class Basis(NamedTuple):
    alpha: float
    spent: Ints
    """The rows whose labels were known, and are their sets."""
    skipped: Ints
    """Those that were drawn with them and got no label, whose sets hold every class."""
    guarantee: str | None
    division: Division | None = None
    withheld: str | None = None
    """Why a certificate gave no guarantee."""

    @property
    def drawn(self) -> Ints:
        """The rows that no audit may draw again."""
        return np.append(self.spent, self.skipped)


class Maker(NamedTuple):
    """The rule that really ran."""

    rule: str
    threshold: Threshold
    """NaN where no such number made the sets."""

    def thresholds(self, n_rows: int, spent: Ints) -> Floats:
        """The least probability that each of the last rows' sets admits."""
        found = np.full(n_rows, np.atleast_1d(self.threshold.value)[-n_rows:])
        found[spent] = np.nan
        return found
