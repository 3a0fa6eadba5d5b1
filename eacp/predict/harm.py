"""Whether adapting hurt: an adapter's outputs against the frozen model's on the same rows."""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, entr

from eacp.conformal.arrays import Floats, Ints, Mask
from eacp.conformal.blocks import RowSummary
from eacp.conformal.classes.names import NO_CLASS
from eacp.conformal.outputs import Outputs
from eacp.conformal.stats import CalibrationStats

# Of calling a harmless adapter harmful, where there are labels.
FALSE_ALARMS = 0.025
# With many rows, any difference is beyond the noise. These are shares of the rows.
LEAST_LOSS, LEAST_OVERTURNED = 0.01, 0.03
# The share of the frozen model's power to tell rows apart, and the rows that it takes to judge that.
COLLAPSE, FEWEST_ROWS = 0.8, 16
ROUNDING = 1e-6
PREFIX = "harm_"
REMEDY = "Use the adapter guard, as in guard+auto, which falls back on the frozen model."


class Harm(NamedTuple):
    rows: float
    """How many were compared."""
    changed: float
    """The share of them whose top class the adapter changed."""
    frozen_accuracy: float | None = None
    adapted_accuracy: float | None = None

    def describe(self, subject: str) -> str:
        if self.frozen_accuracy is None:
            return (
                f"{subject} has probably hurt: it changed the top class of {self.changed:.0%} of the {self.rows:,.0f} "
                "rows compared, overturning answers that the frozen model was sure of, or collapsing on a few classes. "
                "Only labels can show it."
            )
        return (
            f"{subject} hurt: accuracy fell from {self.frozen_accuracy:.3f} frozen to {self.adapted_accuracy:.3f}, "
            f"measured on {self.rows:,.0f} rows, which is more than luck explains."
        )

    def as_metrics(self) -> dict[str, float]:
        return {PREFIX + name: value for name, value in self._asdict().items() if value is not None}

    @staticmethod
    def from_metrics(metrics: dict[str, float]) -> "Harm | None":
        found = {name: metrics[PREFIX + name] for name in Harm._fields if PREFIX + name in metrics}
        return Harm(**found) if {"rows", "changed"} <= found.keys() else None


def find_harm(
    frozen: Outputs, adapted: Outputs, calibration: CalibrationStats, labels: Ints | None = None
) -> Harm | None:
    """None does not mean that adapting did no harm.

    Being less sure is no sign of it: batch statistics often raise the accuracy and the entropy together.

    Args:
        frozen: Of all the rows, or of those that its ``places`` name.
        calibration: The frozen model's.
        labels: In the order of ``adapted``. They alone decide, where there are any.
    """
    rows = adapted.data_order()[np.arange(frozen.n_rows) if frozen.places is None else frozen.places]
    before, after = frozen.summary, RowSummary._make(column[rows] for column in adapted.summary)
    changed = before.predicted != after.predicted
    harm = Harm(len(rows), float(changed.mean()))
    if labels is not None:
        if not (has_class := labels[rows] != NO_CLASS).any():
            return None
        was_right, is_right = ((each.predicted == labels[rows])[has_class] for each in (before, after))
        harm = Harm(len(was_right), float(changed[has_class].mean()))
        measured = harm._replace(frozen_accuracy=float(was_right.mean()), adapted_accuracy=float(is_right.mean()))
        return measured if _fell(was_right, is_right, LEAST_LOSS) else None

    # An answer that is as sure as the usual one without shift stands in for a right one.
    sure = calibration.scores.confidence.mean()
    if _fell(changed & (before.confidence >= sure), changed & (after.confidence >= sure), LEAST_OVERTURNED):
        return harm
    # That misses a collapse on a few classes, which is sure of itself.
    if len(rows) < FEWEST_ROWS or harm.changed < LEAST_OVERTURNED or after.entropy.mean() > before.entropy.mean():
        return None
    same = adapted if len(rows) == adapted.n_rows else adapted.take(np.sort(rows))
    return harm if _information(same) < COLLAPSE * _information(frozen) - ROUNDING else None


def _fell(before: Mask, after: Mask, least_share: float) -> bool:
    """McNemar's exact test: if the two are as good, each row on which they differ is a coin's toss."""
    lost, gained = int(np.sum(before & ~after)), int(np.sum(after & ~before))
    return (lost - gained) / len(before) >= least_share and bool(bdtr(gained, lost + gained, 0.5) <= FALSE_ALARMS)


def _information(outputs: Outputs) -> float:
    """The entropy of the mean prediction less the mean entropy, which a collapse on a few classes drives to 0."""
    total: Floats = sum(outputs.map(lambda block: block.probabilities.sum(axis=0)), np.zeros(outputs.n_classes))
    return float(entr(total / outputs.n_rows).sum() - outputs.summary.entropy.mean())
