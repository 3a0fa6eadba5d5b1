"""Sets for a few rows at a time, with earlier rows to show the rule how far the data has shifted."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eacp.conformal.calibration import with_features
from eacp.conformal.outputs import Outputs, as_outputs
from eacp.conformal.rules.base import LabelledRule, Rule
from eacp.conformal.rules.split import SPLITCP


def fewest_rows(alpha: float) -> int:
    """With fewer, not even two rows lie beyond the (1 − α)-quantile."""
    return math.ceil(round(2 / alpha, 9))


def usable_rule(rule: Rule | LabelledRule, n_rows: int, alpha: float) -> Rule | LabelledRule:
    """splitcp, which keeps its promise on one row, in place of a rule that has too few to go by."""
    return SPLITCP if rule.pools_rows and n_rows < fewest_rows(alpha) else rule


class Window:
    """The latest rows of a frozen model's logits and features."""

    def __init__(self, size: int, held: dict[str, NDArray[Any]] | None = None) -> None:
        self.size, self.held = size, held or {}

    def extend(self, logits: NDArray[Any], features: NDArray[Any]) -> Outputs:
        """The new rows, after as many earlier ones as fill the window."""
        rows = {"logits": logits, "features": features}
        if self.held and (room := self.size - len(logits)) > 0:
            rows = {name: np.concatenate([self.held[name][-room:], new]) for name, new in rows.items()}
        outputs = with_features(as_outputs(rows["logits"], False), rows["features"] if features.size else None)
        # Reading them all refuses a row of NaN now, which would otherwise spoil every later window.
        _ = outputs.summary
        self.held = {name: values[-self.size :].copy() for name, values in rows.items()}
        return outputs
